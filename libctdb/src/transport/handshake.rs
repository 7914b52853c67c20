//! Opens a connection: connects to the daemon's socket, sends HELLO, and waits for WELCOME.

use std::path::Path;
use std::time::Duration;

use ctdb_protocol::message::{Body, Message, Reply, Session, Welcome};
use ctdb_protocol::{Time, wire};
use ltdb::Trays;
use nix::errno::Errno;

use super::connection::Connection;
use super::stream::{Disconnected, Inbox, Outbox};
use crate::error::{Error, Result};
use crate::per_thread;
use crate::sys::{Socket, shared_clock};

/// A connection that waits for the daemon's welcome.
pub struct Handshake {
    socket: Socket,
    inbox: Inbox,
    started: Time,
}

/// The result of a successful handshake.
pub struct Established {
    pub connection: Connection,
    pub welcome: Welcome,
    /// Whether the daemon reads the same clock as this process. That is false across time
    /// namespaces.
    pub same_clock: bool,
}

impl Handshake {
    pub fn start(path: &Path) -> Result<Self> {
        let socket = Socket::connect(path).map_err(|cause| cannot_connect(path, cause))?;
        let started = shared_clock();
        let hello = Body::Session(Session::Hello { version: wire::VERSION });
        let mut outbox = Outbox::default();
        outbox.push(&Message::local(Trays::LAYOUT, per_thread::ticket(), hello));
        // If the daemon has hung up already, the next read shows that, and perhaps its reason.
        let _ = outbox.send(&socket);
        Ok(Self { socket, inbox: Inbox::default(), started })
    }

    /// Waits up to `timeout` for the welcome. `None` means that it has yet to come.
    pub fn wait_for_welcome(&mut self, path: &Path, timeout: Duration) -> Result<Option<Welcome>> {
        self.socket.wait(false, None, timeout);
        let is_first = self.inbox.received == 0;
        let received = self.inbox.receive(|packet| {
            if is_first { self.socket.receive_first(packet) } else { self.socket.receive(packet) }
        });
        match received
            .and_then(|_| self.inbox.pop())
            .map(|message| message.map(|message| message.body))
        {
            Ok(None) => Ok(None),
            Ok(Some(Body::Session(Session::Welcome(welcome)))) => Ok(Some(welcome)),
            Ok(Some(Body::Reply(Reply::Error(failure)))) => Err(Error::from_failure(&failure)),
            Ok(Some(_)) => Err(Error::unexpected_answer()),
            Err(Disconnected) => Err(Error::Unavailable(format!(
                "the daemon at {path:?} ended the connection with no welcome: see its log"
            ))),
        }
    }

    pub fn finish(self, welcome: Welcome) -> Result<Established> {
        // On the same clock, the daemon's time lies between the handshake's start and its end.
        let same_clock = (self.started..=shared_clock()).contains(&welcome.now);
        Ok(Established {
            connection: Connection::new(self.socket, self.inbox)?,
            welcome,
            same_clock,
        })
    }

    /// The error for a welcome that does not come.
    pub fn timed_out(path: &Path) -> Error {
        Error::Unavailable(format!("the daemon at {path:?} does not answer: is it stopped?"))
    }
}

fn cannot_connect(path: &Path, cause: Errno) -> Error {
    let (kind, advice): (fn(String) -> Error, _) = match cause {
        Errno::EACCES | Errno::EPERM => (Error::Denied, "run as a user who may write to it"),
        Errno::ENAMETOOLONG => (Error::Invalid, "a socket's path has at most 107 bytes"),
        Errno::EPROTOTYPE => (Error::Unavailable, "the socket belongs to another program"),
        Errno::EAGAIN => (Error::Unavailable, "it is stopped, or too busy to accept clients"),
        Errno::EMFILE | Errno::ENFILE => (Error::Internal, "raise the limit on open files"),
        _ => (
            Error::Unavailable,
            "start ctdbd, unless its node was removed, or set CTDB_SOCKET to a daemon's socket; \
             `ctdbd check` finds other causes",
        ),
    };
    kind(format!("cannot connect to ctdbd at {path:?} ({}): {advice}", cause.desc()))
}
