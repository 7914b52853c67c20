//! One Redis server, and a client that keeps a record as a string: the value, then the pieces.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use ctdb_tool::bench::{Key, Piece, Target, Workload, first_value, write_count};
use nix::unistd::Pid;

use super::common::{ANSWER_TIMEOUT, Daemons, loopback, split_pieces};
use crate::process::Server;

pub const SERVER: &str = "/usr/bin/redis-server";

const WRITE: &str = "
    local value = redis.call('GET', KEYS[1])
    local count = struct.unpack('<I8', value)
    return redis.call('SET', KEYS[1], struct.pack('<I8', count + 1) .. value:sub(9))";
/// Sets `at` to where the piece starts, if it is there. Pieces are aligned from the end.
const FIND: &str = "
    local record, piece, at = redis.call('GET', KEYS[1]) or '', ARGV[1], nil
    for start = #record - #piece + 1, 1, -#piece do
        if record:sub(start, start + #piece - 1) == piece then at = start break end
    end";
const APPEND: &str = "
    if at then return redis.error_reply('the piece is there already') end
    return redis.call('APPEND', KEYS[1], piece)";
const REMOVE: &str = "
    if not at then return redis.error_reply('the piece is not there') end
    if #record == #piece then return redis.call('DEL', KEYS[1]) end
    return redis.call('SET', KEYS[1], record:sub(1, at - 1) .. record:sub(at + #piece))";
const UNLOCK: &str = "
    if redis.call('GET', KEYS[1]) ~= ARGV[1] then return redis.error_reply('the lock is lost') end
    return redis.call('DEL', KEYS[1])";

pub struct Redis {
    server: Server,
    address: SocketAddr,
    /// How many nodes the one server stands in for. Each of them has the same address.
    nodes: usize,
}

impl Redis {
    pub fn start(dir: &Path, nodes: usize) -> Result<Self> {
        let ip = loopback().next().expect("there are many");
        let address = TcpListener::bind((ip, 0))?.local_addr()?;
        let mut command = Command::new(SERVER);
        command.args(["--bind", &ip.to_string(), "--port", &address.port().to_string()]);
        command.args(["--save", "", "--appendonly", "no", "--dir"]).arg(dir);
        let server = Server::start(&mut command, dir.join("log"))?;
        server.wait_until(|log| log.contains("Ready to accept connections"))?;
        Ok(Self { server, address, nodes })
    }
}

impl Daemons for Redis {
    fn addresses(&self) -> Vec<PathBuf> {
        vec![self.address.to_string().into(); self.nodes]
    }

    fn pids(&self) -> Vec<Pid> {
        vec![self.server.pid()]
    }
}

pub struct Client {
    connection: Connection,
    /// The digests of the scripts.
    write: Vec<u8>,
    append: Vec<u8>,
    remove: Vec<u8>,
    in_flight: VecDeque<u64>,
}

impl Target for Client {
    fn connect(address: &Path, _: Workload) -> Result<Self> {
        let mut connection = Connection::open(address)?;
        let mut load = |parts: &[&str]| {
            connection.call(&[b"SCRIPT", b"LOAD", parts.concat().as_bytes()]).map(Vec::from)
        };
        let (write, append, remove) =
            (load(&[WRITE])?, load(&[FIND, APPEND])?, load(&[FIND, REMOVE])?);
        Ok(Self { connection, write, append, remove, in_flight: VecDeque::new() })
    }

    fn read(&mut self, key: &Key) -> Result<u64> {
        write_count(self.connection.call(&[b"GET", key])?)
    }

    fn write(&mut self, key: &Key) -> Result<()> {
        self.connection.call(&[b"EVALSHA", &self.write, b"1", key]).map(drop)
    }

    fn create(&mut self, key: &Key) -> Result<()> {
        self.connection.call(&[b"SET", key, &first_value()]).map(drop)
    }

    fn append(&mut self, key: &Key, piece: &Piece) -> Result<()> {
        self.connection.call(&[b"EVALSHA", &self.append, b"1", key, piece]).map(drop)
    }

    fn remove(&mut self, key: &Key, piece: &Piece) -> Result<()> {
        self.connection.call(&[b"EVALSHA", &self.remove, b"1", key, piece]).map(drop)
    }

    fn pieces(&mut self, key: &Key) -> Result<usize> {
        let record = self.connection.call(&[b"GET", key])?;
        Ok(split_pieces(record).len())
    }

    fn submit(&mut self, tag: u64, key: &Key) -> Result<()> {
        self.in_flight.push_back(tag);
        self.connection.push(&[b"SET", key, &first_value()])
    }

    fn complete(&mut self) -> Result<u64> {
        self.connection.receive()?;
        self.in_flight.pop_front().context("nothing is in flight")
    }
}

/// The usual lock on one Redis server: a key that expires, and that names its holder.
pub struct Locker {
    connection: Connection,
    holder: [u8; 8],
    /// The digest of the script.
    unlock: Vec<u8>,
}

impl Locker {
    pub fn connect(address: &Path) -> Result<Self> {
        let mut connection = Connection::open(address)?;
        let unlock = connection.call(&[b"SCRIPT", b"LOAD", UNLOCK.as_bytes()])?.into();
        Ok(Self { connection, holder: fastrand::u64(..).to_be_bytes(), unlock })
    }

    /// Redis has no line to wait in, so this asks until there is no earlier holder.
    pub fn lock(&mut self, key: &[u8]) -> Result<()> {
        let set = [&b"SET"[..], key, &self.holder, b"NX", b"GET", b"PX", b"60000"];
        while !self.connection.call(&set)?.is_empty() {}
        Ok(())
    }

    pub fn unlock(&mut self, key: &[u8]) -> Result<()> {
        self.connection.call(&[b"EVALSHA", &self.unlock, b"1", key, &self.holder]).map(drop)
    }
}

/// As much of Redis's protocol as these commands need.
struct Connection {
    stream: BufReader<TcpStream>,
    unsent: Vec<u8>,
    reply: Vec<u8>,
}

impl Connection {
    fn open(address: &Path) -> Result<Self> {
        let stream = TcpStream::connect(address.to_string_lossy().parse::<SocketAddr>()?)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        Ok(Self { stream: BufReader::new(stream), unsent: Vec::new(), reply: Vec::new() })
    }

    fn call(&mut self, words: &[&[u8]]) -> Result<&[u8]> {
        self.push(words)?;
        self.receive()
    }

    fn push(&mut self, words: &[&[u8]]) -> Result<()> {
        write!(self.unsent, "*{}\r\n", words.len())?;
        for word in words {
            write!(self.unsent, "${}\r\n", word.len())?;
            self.unsent.extend_from_slice(word);
            self.unsent.extend_from_slice(b"\r\n");
        }
        Ok(())
    }

    /// Returns the next reply's string, or no bytes for any other successful reply. Unsent commands
    /// go out only once no reply is buffered, so that a pipeline sends them in batches.
    fn receive(&mut self) -> Result<&[u8]> {
        if self.stream.buffer().is_empty() {
            self.stream.get_mut().write_all(&self.unsent)?;
            self.unsent.clear();
        }
        self.reply.clear();
        self.stream.read_until(b'\n', &mut self.reply)?;
        let length: usize = match self.reply.trim_ascii_end() {
            b"$-1" | [b'+' | b':', ..] => return Ok(&[]),
            [b'$', digits @ ..] => str::from_utf8(digits)?.parse()?,
            other => bail!("Redis answers \"{}\"", other.escape_ascii()),
        };
        self.reply.resize(length + 2, 0);
        self.stream.read_exact(&mut self.reply)?;
        Ok(&self.reply[..length])
    }
}
