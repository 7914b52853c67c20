//! Debian's etcd, with its default settings, and a client of its gRPC API.
//!
//! The client keeps one HTTP/2 connection, and does as little as the protocol allows.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};

use super::common::ANSWER_TIMEOUT;
use crate::process::Server;

pub const SERVER: &str = "/usr/bin/etcd";

const RANGE: &str = "etcdserverpb.KV/Range";

/// HTTP/2's frame types and flags.
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

pub struct Etcd {
    /// Where each member's clients connect. The leader is first.
    pub addresses: Vec<String>,
    _servers: Vec<Server>,
}

impl Etcd {
    pub fn start(dir: &Path, nodes: usize) -> Result<Self> {
        let ports = (0..2 * nodes)
            .map(|_| TcpListener::bind("127.0.0.1:0"))
            .collect::<Result<Vec<_>, _>>()?;
        let ports = ports.into_iter().map(|port| Ok(port.local_addr()?.to_string()));
        let mut addresses = ports.collect::<Result<Vec<_>>>()?;
        let peers = addresses.split_off(nodes);
        let members = Vec::from_iter((0..nodes).map(|n| format!("node{n}=http://{}", peers[n])));
        let start = |n: usize| {
            let (client, peer) =
                (format!("http://{}", addresses[n]), format!("http://{}", peers[n]));
            let mut command = Command::new(SERVER);
            command.env_clear().current_dir(dir).args(["--name", &format!("node{n}")]);
            command.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
            command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
            Server::start(
                command.args(["--initial-cluster", &members.join(",")]),
                dir.join(format!("{n}.log")),
            )
        };
        let servers = (0..nodes).map(start).collect::<Result<Vec<_>>>()?;
        let mut leader = 0;
        for (n, server) in servers.iter().enumerate() {
            server.wait_until(|log| {
                leader = if log.contains("became leader") { n } else { leader };
                log.contains("ready to serve client requests")
            })?;
        }
        addresses.swap(0, leader);
        Ok(Self { addresses, _servers: servers })
    }
}

pub struct Client {
    socket: BufReader<TcpStream>,
    unsent: Vec<u8>,
    stream: u32,
}

impl Client {
    pub fn connect(address: &str) -> Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        let unsent = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into();
        let mut client = Self { socket: BufReader::new(socket), unsent, stream: 1 };
        client.frame(SETTINGS, 0, 0, &[]);
        client.frame(WINDOW_UPDATE, 0, 0, &(1u32 << 30).to_be_bytes());
        // The server tells gRPC from HTTP by the first bytes, and only then sends its settings.
        // A first call gets that exchange done before anything is measured.
        client.call(RANGE, &[(1, b"none")], &[])?;
        Ok(client)
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.call("etcdserverpb.KV/Put", &[(1, key), (2, value)], &[]).map(drop)
    }

    /// A linearizable read, which is etcd's default. Returns whether the record has `value`.
    pub fn has(&mut self, key: &[u8], value: &[u8]) -> Result<bool> {
        Ok(self.call(RANGE, &[(1, key)], &[])?.windows(value.len()).any(|found| found == value))
    }

    /// Calls a gRPC method with these numbered protobuf fields of bytes and of numbers, and returns
    /// the answer's bytes. A call that ends without any data has failed.
    fn call(
        &mut self,
        method: &str,
        fields: &[(u8, &[u8])],
        numbers: &[(u8, u16)],
    ) -> Result<Vec<u8>> {
        let path = format!("/{method}");
        let short = |bytes: &[u8]| -> Result<Vec<u8>> {
            ensure!(bytes.len() < 127, "this client sends only one-byte lengths");
            Ok([&[bytes.len() as u8], bytes].concat())
        };
        // From HPACK's static table: POST, http, and the names :path, :authority and content-type.
        let headers = [
            vec![0x83, 0x86, 0x04],
            short(path.as_bytes())?,
            vec![0x01],
            short(b"etcd")?,
            vec![0x0f, 0x10],
            short(b"application/grpc")?,
        ];
        let mut message = vec![0; 5];
        for &(number, bytes) in fields {
            message.push(number << 3 | 2);
            message.extend(short(bytes)?);
        }
        for &(number, value) in numbers {
            message.extend([
                number << 3,
                value as u8 | 0x80,
                (value >> 7) as u8 | 0x80,
                (value >> 14) as u8,
            ]);
        }
        let len = message.len() as u32 - 5;
        message[1..5].copy_from_slice(&len.to_be_bytes());
        let stream = self.stream;
        self.stream += 2;
        self.frame(HEADERS, END_HEADERS, stream, &headers.concat());
        self.frame(DATA, END_STREAM, stream, &message);
        self.socket.get_mut().write_all(&std::mem::take(&mut self.unsent))?;

        let mut answer = None::<Vec<u8>>;
        loop {
            let mut head = [0; 9];
            self.socket.read_exact(&mut head)?;
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            self.socket.read_exact(&mut payload)?;
            let (kind, flags, is_ours) = (head[3], head[4], head[5..] == stream.to_be_bytes());
            match kind {
                DATA if is_ours => answer.get_or_insert_default().extend(payload),
                SETTINGS if flags & ACK == 0 => self.frame(SETTINGS, ACK, 0, &[]),
                PING if flags & ACK == 0 => self.frame(PING, ACK, 0, &payload),
                HEADERS | RESET if is_ours && (kind == RESET || flags & END_STREAM != 0) => {
                    return answer.with_context(|| format!("etcd has refused a {method}"));
                }
                _ => {}
            }
        }
    }

    fn frame(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let len = (payload.len() as u32).to_be_bytes();
        self.unsent.extend([&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat());
    }
}

/// A client of etcd's lock service, with the lease that its locks hang on.
pub struct Locker {
    client: Client,
    lease: u16,
}

impl Locker {
    pub fn connect(address: &str) -> Result<Self> {
        static LEASES: AtomicU16 = AtomicU16::new(1);
        let (mut client, lease) = (Client::connect(address)?, LEASES.fetch_add(1, Relaxed));
        client.call("etcdserverpb.Lease/LeaseGrant", &[], &[(1, 3600), (2, lease)])?;
        Ok(Self { client, lease })
    }

    pub fn lock(&mut self, name: &[u8]) -> Result<()> {
        let answer = self.client.call("v3lockpb.Lock/Lock", &[(1, name)], &[(2, self.lease)])?;
        ensure!(answer.ends_with(&self.key(name)), "etcd has granted another key");
        Ok(())
    }

    pub fn unlock(&mut self, name: &[u8]) -> Result<()> {
        self.client.call("v3lockpb.Lock/Unlock", &[(1, &self.key(name))], &[]).map(drop)
    }

    fn key(&self, name: &[u8]) -> Vec<u8> {
        [name, format!("/{:x}", self.lease).as_bytes()].concat()
    }
}
