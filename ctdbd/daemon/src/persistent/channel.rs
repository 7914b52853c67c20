//! The encrypted connections to mirrors and to other sites: Noise over TCP, with a key that is not
//! the cluster's. Each connection has a thread.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use byteorder::{BigEndian, ByteOrder};
use bytes::Bytes;
use ctdb_link::ClusterKey;
use ctdb_protocol::persistent::Wire;
use snow::{Builder, StatelessTransportState};

const PATTERN: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
/// The largest chunk, which is one Noise message, and the size of its authentication tag.
const MAX_CHUNK: usize = 65535;
const TAG: usize = 16;
/// The most connections that one listener serves.
const MAX_CONNECTIONS: usize = 64;
/// The time allowed for connecting, for each step of a handshake, and by default for each chunk.
pub const IO_TIMEOUT: Duration = Duration::from_secs(3);

/// Passes each connection to `serve`, on a thread called `name`, for as long as the process lives.
pub fn accept_all(
    listener: &TcpListener,
    name: &str,
    serve: impl Fn(TcpStream, SocketAddr) + Send + Sync + 'static,
) {
    let serve = Arc::new(serve);
    loop {
        match listener.accept() {
            Ok((stream, from)) if Arc::strong_count(&serve) <= MAX_CONNECTIONS => {
                let serve = serve.clone();
                thread::Builder::new().name(name.into()).spawn(move || serve(stream, from)).ok();
            }
            Ok(_) => {}
            Err(_) => thread::sleep(IO_TIMEOUT),
        }
    }
}

pub fn connect(peer: &str) -> io::Result<TcpStream> {
    let mut stream = Err(ErrorKind::AddrNotAvailable.into());
    for address in peer.to_socket_addrs()? {
        stream = stream.or_else(|_| TcpStream::connect_timeout(&address, IO_TIMEOUT));
    }
    stream
}

/// Sends a few bytes as a chunk in the clear, ahead of the handshake.
pub fn send_clear(stream: &mut TcpStream, bytes: &[u8]) -> io::Result<()> {
    write_chunk(stream, &mut [&[0, 0], bytes].concat(), bytes.len())
}

pub fn receive_clear(stream: &mut TcpStream) -> io::Result<Bytes> {
    read_chunk(stream, &mut vec![0; 2 + MAX_CHUNK], IO_TIMEOUT).map(Bytes::copy_from_slice)
}

/// An encrypted connection. Each message is a 32-bit length and that many bytes. It is cut into
/// chunks, and each chunk is sent as a 16-bit length and one Noise message.
pub struct Channel {
    pub sender: SendHalf,
    pub receiver: ReceiveHalf,
}

/// One direction of a [`Channel`].
struct Half {
    stream: TcpStream,
    noise: Arc<StatelessTransportState>,
    /// How many chunks have gone this way, which is the next one's nonce.
    chunks: u64,
    ciphertext: Vec<u8>,
}

pub struct SendHalf(Half);
pub struct ReceiveHalf(Half);

impl Channel {
    /// Does the handshake, which fails unless both ends have the same `key` and `prologue`. A
    /// recorded one can be replayed, so only the first message proves that the caller has the key.
    pub fn open(
        mut stream: TcpStream,
        key: &ClusterKey,
        prologue: &[u8],
        initiates: bool,
    ) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(IO_TIMEOUT))?;
        let builder = Builder::new(PATTERN.parse().expect("it is a pattern"));
        let builder = builder.prologue(prologue).and_then(|it| it.psk(0, key.bytes()));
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
                let wrong_key = |error| io::Error::new(ErrorKind::PermissionDenied, error);
                noise.read_message(chunk, &mut []).map_err(wrong_key)?;
            }
        }
        let noise = Arc::new(noise.into_stateless_transport_mode().map_err(io::Error::other)?);
        let half = |stream| Half {
            stream,
            noise: noise.clone(),
            chunks: 0,
            ciphertext: ciphertext.clone(),
        };
        Ok(Self {
            sender: SendHalf(half(stream.try_clone()?)),
            receiver: ReceiveHalf(half(stream)),
        })
    }
}

impl SendHalf {
    pub fn send(&mut self, message: &impl Wire) -> io::Result<()> {
        let Half { stream, noise, chunks, ciphertext } = &mut self.0;
        message.to_bytes().to_bytes().chunks(MAX_CHUNK - TAG).try_for_each(|chunk| {
            let len = noise.write_message(*chunks, chunk, &mut ciphertext[2..]);
            *chunks += 1;
            write_chunk(stream, ciphertext, len.map_err(io::Error::other)?)
        })
    }

    /// Sets the time allowed for each chunk.
    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.0.stream.set_write_timeout(Some(timeout))
    }

    pub fn shut_down(&self, how: Shutdown) {
        self.0.stream.shutdown(how).ok();
    }
}

impl ReceiveHalf {
    /// Receives a message of up to `limit` bytes. The `timeout` is for each chunk.
    pub fn receive<M: Wire>(&mut self, limit: usize, timeout: Duration) -> io::Result<M> {
        let (Half { stream, noise, chunks, ciphertext }, mut plain) = (&mut self.0, Vec::new());
        loop {
            let (chunk, start) = (read_chunk(stream, ciphertext, timeout)?, plain.len());
            plain.resize(start + chunk.len(), 0);
            let len = noise.read_message(*chunks, chunk, &mut plain[start..]);
            *chunks += 1;
            plain.truncate(start + len.map_err(io::Error::other)?);
            match plain.first_chunk().map(|len| u32::from_be_bytes(*len) as usize) {
                Some(len) if len > limit => return Err(io::Error::other("a message is too long")),
                Some(len) if plain.len() >= 4 + len => {
                    return M::from_bytes(Bytes::from(plain).slice(4..)).map_err(io::Error::other);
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
