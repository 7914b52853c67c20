//! The connections between mirrors and their peers: Noise over TCP, with a key of their own.
//!
//! Each connection has a thread, which hands the replica's thread one request at a time.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use byteorder::{BigEndian, ByteOrder};
use ctdb_link::ClusterKey;
use ctdb_platform::config::Config;
use ctdb_platform::files;
use ctdb_protocol::limits::MAX_MESSAGE;
use ctdb_protocol::persistent::Wire;
use ctdb_replica::{Event, MirrorReply};
use snow::{Builder, TransportState};

use super::thread::{Job, MirrorRequest};

const PATTERN: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
const PROLOGUE: &[u8] = b"CTDB mirror 1";
/// The largest chunk, which is one Noise message, and the size of its authentication tag.
const MAX_CHUNK: usize = 65535;
const TAG: usize = 16;
/// The largest request, in bytes.
const MAX_PULL: usize = 4096;
/// The most connections that one node serves.
const MAX_MIRRORS: usize = 64;
/// The time allowed for a handshake, and for each chunk of a message.
const IO_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a mirror may have nothing to ask.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// Listens for mirrors if the configuration says so. If this node is a mirror itself, this returns
/// the queue of the thread that asks its peers.
pub fn start(
    config: &Config,
    cluster_key: &ClusterKey,
    jobs: &Sender<Job>,
) -> Result<Option<Sender<MirrorRequest>>> {
    let peers = &config.mirror_peers;
    if peers.is_empty() && config.mirror_listen.is_none() {
        return Ok(None);
    }
    ensure!(config.persistent_dir.is_some(), "mirroring needs a `persistent_dir`; set one");
    let path = config.mirror_key_file.as_ref();
    let key = files::read_key(path.context("mirroring needs a `mirror_key_file`; set one")?)?;
    ensure!(
        key.bytes() != cluster_key.bytes(),
        "`mirror_key_file` holds the cluster's key, with which a mirror could join the cluster; \
         make another with `ctdb mirror key`"
    );
    if let Some(address) = &config.mirror_listen {
        serve(address, key.clone(), jobs.clone())?;
    }
    Ok(if peers.is_empty() { None } else { Some(follow(peers.clone(), key, jobs.clone())?) })
}

/// Serves mirrors at `address`, for as long as the process lives.
fn serve(address: &str, key: ClusterKey, jobs: Sender<Job>) -> Result<()> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen at {address:?} (set by `mirror_listen`)"))?;
    let shared = Arc::new((key, jobs));
    thread::Builder::new().name("mirrors".into()).spawn(move || {
        loop {
            match listener.accept() {
                Ok((stream, from)) if Arc::strong_count(&shared) <= MAX_MIRRORS => {
                    let shared = shared.clone();
                    let serve = move || {
                        let Err(error) = serve_mirror(stream, &shared.0, &shared.1);
                        tracing::debug!("the mirror at {from} has gone: {error}");
                    };
                    thread::Builder::new().name("mirror".into()).spawn(serve).ok();
                }
                Ok(_) => {}
                Err(_) => thread::sleep(IO_TIMEOUT),
            }
        }
    })?;
    Ok(())
}

/// Answers one mirror until its connection fails.
fn serve_mirror(
    stream: TcpStream,
    key: &ClusterKey,
    jobs: &Sender<Job>,
) -> io::Result<std::convert::Infallible> {
    let mut channel = Channel::open(stream, key, false)?;
    // A recorded handshake can be replayed, so only the first request proves the key. Until then
    // the connection gets the short timeout.
    let mut timeout = IO_TIMEOUT;
    loop {
        let pull = channel.receive(MAX_PULL, std::mem::replace(&mut timeout, IDLE_TIMEOUT))?;
        let (answer, answered) = mpsc::sync_channel(1);
        jobs.send(Job::AnswerMirror(pull, answer)).map_err(|_| ErrorKind::BrokenPipe)?;
        channel.send(&answered.recv().map_err(|_| ErrorKind::BrokenPipe)?)?;
    }
}

/// Starts the thread that sends this mirror's requests to one of `peers`, and returns its queue.
fn follow(
    peers: Vec<String>,
    key: ClusterKey,
    jobs: Sender<Job>,
) -> io::Result<Sender<MirrorRequest>> {
    let (pulls, inbox) = mpsc::channel::<MirrorRequest>();
    thread::Builder::new().name("peers".into()).spawn(move || {
        let (mut turn, mut channel) = (0, None);
        for (pull, next_peer) in inbox {
            if next_peer && peers.len() > 1 {
                (turn, channel) = ((turn + 1) % peers.len(), None);
            }
            let peer = &peers[turn];
            let exchange = |mut open: Channel| {
                open.send(&pull)?;
                let reply: MirrorReply = open.receive(MAX_MESSAGE, IO_TIMEOUT)?;
                Ok((open, reply))
            };
            let answer =
                match channel.take().map_or_else(|| dial(peer, &key), Ok).and_then(exchange) {
                    Ok((open, reply)) => {
                        channel = Some(open);
                        Ok((peer.clone(), reply))
                    }
                    Err(error) => Err(format!("{peer}: {error}")),
                };
            jobs.send(Job::Event(Event::Fed(answer), 0)).ok();
        }
    })?;
    Ok(pulls)
}

fn dial(peer: &str, key: &ClusterKey) -> io::Result<Channel> {
    let mut stream = Err(ErrorKind::AddrNotAvailable.into());
    for address in peer.to_socket_addrs()? {
        stream = stream.or_else(|_| TcpStream::connect_timeout(&address, IO_TIMEOUT));
    }
    Channel::open(stream?, key, true).map_err(|error| {
        io::Error::other(format!("no handshake ({error}); check that both have one mirror key"))
    })
}

/// An encrypted connection. Each message is a 32-bit length and that many bytes. It is cut into
/// chunks, and each chunk is sent as a 16-bit length and one Noise message.
struct Channel {
    stream: TcpStream,
    noise: TransportState,
    ciphertext: Vec<u8>,
}

impl Channel {
    fn open(mut stream: TcpStream, key: &ClusterKey, initiates: bool) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(IO_TIMEOUT))?;
        let builder = Builder::new(PATTERN.parse().expect("it is a pattern"));
        let builder = builder.prologue(PROLOGUE).and_then(|it| it.psk(0, key.bytes()));
        let noise = builder
            .and_then(|it| if initiates { it.build_initiator() } else { it.build_responder() });
        let (mut noise, mut ciphertext) =
            (noise.map_err(io::Error::other)?, vec![0; 2 + MAX_CHUNK]);
        while !noise.is_handshake_finished() {
            if noise.is_my_turn() {
                let len =
                    noise.write_message(&[], &mut ciphertext[2..]).map_err(io::Error::other)?;
                write_chunk(&mut stream, &mut ciphertext, len)?;
            } else {
                let chunk = read_chunk(&mut stream, &mut ciphertext, IO_TIMEOUT)?;
                noise.read_message(chunk, &mut []).map_err(io::Error::other)?;
            }
        }
        Ok(Self {
            stream,
            noise: noise.into_transport_mode().map_err(io::Error::other)?,
            ciphertext,
        })
    }

    fn send(&mut self, message: &impl Wire) -> io::Result<()> {
        message.to_bytes().to_bytes().chunks(MAX_CHUNK - TAG).try_for_each(|chunk| {
            let len = self
                .noise
                .write_message(chunk, &mut self.ciphertext[2..])
                .map_err(io::Error::other)?;
            write_chunk(&mut self.stream, &mut self.ciphertext, len)
        })
    }

    fn receive<M: Wire>(&mut self, limit: usize, timeout: Duration) -> io::Result<M> {
        let mut plain = Vec::new();
        loop {
            let (chunk, start) =
                (read_chunk(&mut self.stream, &mut self.ciphertext, timeout)?, plain.len());
            plain.resize(start + chunk.len(), 0);
            let len =
                self.noise.read_message(chunk, &mut plain[start..]).map_err(io::Error::other)?;
            plain.truncate(start + len);
            match plain.first_chunk().map(|len| u32::from_be_bytes(*len) as usize) {
                Some(len) if len > limit => return Err(io::Error::other("a message is too long")),
                Some(len) if plain.len() >= 4 + len => {
                    return M::from_bytes(bytes::Bytes::from(plain).slice(4..))
                        .map_err(io::Error::other);
                }
                _ => {}
            }
        }
    }
}

fn write_chunk(stream: &mut TcpStream, buffer: &mut [u8], len: usize) -> io::Result<()> {
    BigEndian::write_u16(buffer, len as u16);
    stream.write_all(&buffer[..2 + len])
}

/// The deadline is for the whole chunk, so that a trickle of bytes holds no thread for long.
fn read_chunk<'a>(
    stream: &mut TcpStream,
    buffer: &'a mut [u8],
    timeout: Duration,
) -> io::Result<&'a [u8]> {
    let (deadline, mut filled, mut end) = (Instant::now() + timeout, 0, 2);
    while filled < end {
        let left = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero());
        stream.set_read_timeout(Some(left.ok_or(ErrorKind::TimedOut)?))?;
        match stream.read(&mut buffer[filled..end]) {
            Ok(0) => return Err(io::Error::other("the connection was closed")),
            Ok(count) => filled += count,
            Err(error)
                if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
            Err(error) => return Err(error),
        }
        if filled == 2 {
            end = 2 + usize::from(BigEndian::read_u16(buffer));
        }
    }
    Ok(&buffer[2..end])
}
