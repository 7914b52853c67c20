//! The connections between mirrors and their peers: Noise over TCP, with a key of their own.
//!
//! Each has a thread, which hands the keeper one request at a time.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use byteorder::{BigEndian, ByteOrder};
use ctdb_link::ClusterKey;
use ctdb_protocol::limits::MAX_MESSAGE;
use ctdb_protocol::persistent::Wire;
use ctdb_replica::{Event, Feed, Pull};
use snow::{Builder, TransportState};

use super::keeper::Job;

const PATTERN: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
const PROLOGUE: &[u8] = b"CTDB mirror 1";
/// Noise's limit on one message, and the size of its tag.
const MAX_PIECE: usize = 65535;
const TAG: usize = 16;
/// The largest request, in bytes.
const MAX_PULL: usize = 4096;
/// The most connections that one node serves.
const MAX_MIRRORS: usize = 64;
/// The time allowed for a handshake, and for each piece of a message.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long a mirror may have nothing to ask.
const IDLE: Duration = Duration::from_secs(60);

/// Serves mirrors at `address`, for as long as the process lives.
pub fn serve(address: &str, key: ClusterKey, jobs: Sender<Job>) -> Result<()> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen at {address:?} (set by `mirror_listen`)"))?;
    let shared = Arc::new((key, jobs));
    thread::Builder::new().name("mirrors".into()).spawn(move || {
        loop {
            match listener.accept() {
                Ok((stream, from)) if Arc::strong_count(&shared) <= MAX_MIRRORS => {
                    let shared = shared.clone();
                    let feed = move || {
                        let Err(error) = feed(stream, &shared.0, &shared.1);
                        tracing::debug!("the mirror at {from} has gone: {error}");
                    };
                    thread::Builder::new().name("mirror".into()).spawn(feed).ok();
                }
                Ok(_) => {}
                Err(_) => thread::sleep(PATIENCE),
            }
        }
    })?;
    Ok(())
}

fn feed(
    stream: TcpStream,
    key: &ClusterKey,
    jobs: &Sender<Job>,
) -> io::Result<std::convert::Infallible> {
    let mut channel = Channel::open(stream, key, false)?;
    // A recorded handshake can be replayed, so only the first request proves the key.
    let mut patience = PATIENCE;
    loop {
        let pull = channel.receive(MAX_PULL, std::mem::replace(&mut patience, IDLE))?;
        let (answer, answered) = mpsc::sync_channel(1);
        jobs.send(Job::Feed(pull, answer)).map_err(|_| ErrorKind::BrokenPipe)?;
        channel.send(&answered.recv().map_err(|_| ErrorKind::BrokenPipe)?)?;
    }
}

/// Starts the thread that takes a mirror's requests to `peers`, each with whether to move on first.
pub fn follow(
    peers: Vec<String>,
    key: ClusterKey,
    jobs: Sender<Job>,
) -> io::Result<Sender<(Pull, bool)>> {
    let (pulls, inbox) = mpsc::channel::<(Pull, bool)>();
    thread::Builder::new().name("peers".into()).spawn(move || {
        let (mut turn, mut channel) = (0, None);
        for (pull, moves_on) in inbox {
            if moves_on && peers.len() > 1 {
                (turn, channel) = ((turn + 1) % peers.len(), None);
            }
            let peer = &peers[turn];
            let exchange = |mut open: Channel| {
                open.send(&pull)?;
                let feed: Feed = open.receive(MAX_MESSAGE, PATIENCE)?;
                Ok((open, feed))
            };
            let answer =
                match channel.take().map_or_else(|| dial(peer, &key), Ok).and_then(exchange) {
                    Ok((open, feed)) => {
                        channel = Some(open);
                        Ok((peer.clone(), feed))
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
        stream = stream.or_else(|_| TcpStream::connect_timeout(&address, PATIENCE));
    }
    Channel::open(stream?, key, true).map_err(|error| {
        io::Error::other(format!("no handshake ({error}); check that both have one mirror key"))
    })
}

/// Each message is a 32-bit length and that many bytes, cut into Noise messages, each of which is
/// behind its own 16-bit length.
struct Channel {
    stream: TcpStream,
    noise: TransportState,
    sealed: Vec<u8>,
}

impl Channel {
    fn open(mut stream: TcpStream, key: &ClusterKey, initiates: bool) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let builder = Builder::new(PATTERN.parse().expect("it is a pattern"));
        let builder = builder.prologue(PROLOGUE).and_then(|it| it.psk(0, key.bytes()));
        let noise = builder
            .and_then(|it| if initiates { it.build_initiator() } else { it.build_responder() });
        let (mut noise, mut sealed) = (noise.map_err(io::Error::other)?, vec![0; 2 + MAX_PIECE]);
        while !noise.is_handshake_finished() {
            if noise.is_my_turn() {
                let len = noise.write_message(&[], &mut sealed[2..]).map_err(io::Error::other)?;
                write_piece(&mut stream, &mut sealed, len)?;
            } else {
                let piece = read_piece(&mut stream, &mut sealed, PATIENCE)?;
                noise.read_message(piece, &mut []).map_err(io::Error::other)?;
            }
        }
        Ok(Self { stream, noise: noise.into_transport_mode().map_err(io::Error::other)?, sealed })
    }

    fn send(&mut self, message: &impl Wire) -> io::Result<()> {
        message.to_bytes().to_bytes().chunks(MAX_PIECE - TAG).try_for_each(|piece| {
            let len =
                self.noise.write_message(piece, &mut self.sealed[2..]).map_err(io::Error::other)?;
            write_piece(&mut self.stream, &mut self.sealed, len)
        })
    }

    fn receive<M: Wire>(&mut self, limit: usize, patience: Duration) -> io::Result<M> {
        let mut plain = Vec::new();
        loop {
            let (piece, start) =
                (read_piece(&mut self.stream, &mut self.sealed, patience)?, plain.len());
            plain.resize(start + piece.len(), 0);
            let len =
                self.noise.read_message(piece, &mut plain[start..]).map_err(io::Error::other)?;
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

fn write_piece(stream: &mut TcpStream, buffer: &mut [u8], len: usize) -> io::Result<()> {
    BigEndian::write_u16(buffer, len as u16);
    stream.write_all(&buffer[..2 + len])
}

/// The deadline is for the whole piece, so that a trickle of bytes holds no thread for long.
fn read_piece<'a>(
    stream: &mut TcpStream,
    buffer: &'a mut [u8],
    patience: Duration,
) -> io::Result<&'a [u8]> {
    let (deadline, mut filled, mut end) = (Instant::now() + patience, 0, 2);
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
