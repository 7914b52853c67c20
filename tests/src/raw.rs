//! A client that speaks the socket protocol by itself, so it can do what libctdb never would.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use bytes::{Bytes, BytesMut};
use ctdb_protocol::DbId;
use ctdb_protocol::limits::MAX_PACKET;
use ctdb_protocol::message::{Body, Message, Op, Reply, Request, Route, Session, Welcome};
use ctdb_protocol::wire::{Frames, VERSION};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};

use crate::wait::DEADLINE;

/// One connection, which uses the database `raw`. No call waits longer than [`DEADLINE`].
pub struct RawClient {
    socket: UnixStream,
    frames: Frames,
    reqid: u32,
}

impl RawClient {
    /// Connects, and sends no HELLO. A path that ends in `.dgram` is taken for a datagram socket.
    pub fn dial(path: impl AsRef<Path>) -> io::Result<Self> {
        let kind = match path.as_ref().extension() {
            Some(extension) if extension == "dgram" => SockType::Datagram,
            _ => SockType::SeqPacket,
        };
        let socket = socket::socket(AddressFamily::Unix, kind, SockFlag::SOCK_CLOEXEC, None)?;
        if kind == SockType::Datagram {
            socket::bind(socket.as_raw_fd(), &UnixAddr::new_unnamed())?;
        }
        let socket = UnixStream::from(socket);
        socket.set_read_timeout(Some(DEADLINE))?;
        socket.set_write_timeout(Some(DEADLINE))?;
        socket::connect(socket.as_raw_fd(), &UnixAddr::new(path.as_ref())?)?;
        Ok(Self { socket, frames: Frames::default(), reqid: 0 })
    }

    /// Connects, and completes the handshake.
    pub fn connect(path: impl AsRef<Path>) -> Self {
        let mut client = Self::dial(path).unwrap();
        client.hello();
        client
    }

    /// Sends HELLO, and returns the WELCOME.
    pub fn hello(&mut self) -> Welcome {
        match self.call(Body::Session(Session::Hello { version: VERSION })) {
            Body::Session(Session::Welcome(welcome)) => welcome,
            other => panic!("HELLO was answered by {other:?}"),
        }
    }

    /// A request that waits as long as it has to for a lock, and not at all for a condition.
    pub fn request(key: &str, op: Op) -> Body {
        let (key, timeout_ms) = (Bytes::copy_from_slice(key.as_bytes()), DEADLINE.as_millis() as _);
        Body::Request(Request { key, op, timeout_ms, wait_ms: 0, route: Route::default() })
    }

    /// The bytes of a message, with the next REQID.
    pub fn encode(&mut self, body: Body) -> BytesMut {
        let mut bytes = BytesMut::new();
        self.reqid += 1;
        Message::local(DbId::of("raw"), self.reqid, body).encode(&mut bytes);
        bytes
    }

    /// Sends any bytes, in packets of a legal size.
    pub fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        bytes.chunks(MAX_PACKET).try_for_each(|packet| self.socket.write_all(packet))
    }

    /// Sends a message.
    pub fn send(&mut self, body: Body) {
        let bytes = self.encode(body);
        self.send_bytes(&bytes).unwrap();
    }

    /// The next message, unless the daemon has closed the connection.
    pub fn receive(&mut self) -> Option<Message> {
        loop {
            if let Some(frame) = self.frames.pop().unwrap() {
                return Some(Message::decode(frame).unwrap());
            }
            let mut packet = vec![0; MAX_PACKET];
            match self.socket.read(&mut packet) {
                Ok(0) => return None,
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return None,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                length => self.frames.push(&packet[..length.expect("the daemon is silent")]),
            }
        }
    }

    /// Waits for the answer to the last message.
    pub fn answer(&mut self) -> Body {
        let answer = self.receive().expect("the daemon has closed the connection");
        assert_eq!(answer.reqid, self.reqid, "{answer:?}");
        answer.body
    }

    /// Sends a message, and waits for its answer.
    pub fn call(&mut self, body: Body) -> Body {
        self.send(body);
        self.answer()
    }

    /// Carries out an operation.
    pub fn run(&mut self, key: &str, op: Op) -> Reply {
        match self.call(Self::request(key, op)) {
            Body::Reply(reply) => reply,
            other => panic!("a request was answered by {other:?}"),
        }
    }

    /// Stores a value.
    pub fn store(&mut self, key: &str, value: impl Into<Bytes>) {
        let reply = self.run(key, Op::Store { value: value.into() });
        assert!(matches!(reply, Reply::Stored(_)), "{reply:?}");
    }

    /// Fetches a value.
    pub fn fetch(&mut self, key: &str) -> Option<Bytes> {
        match self.run(key, Op::Fetch { after: None }) {
            Reply::Fetched { image, .. } => image.value,
            other => panic!("a fetch was answered by {other:?}"),
        }
    }
}

impl AsFd for RawClient {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
