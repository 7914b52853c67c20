//! The plain datagram socket, whose senders the server treats as connections.
//!
//! Linux charges a datagram to its sender until it is read. So all answers share one buffer, which
//! a single client that does not read could fill. Each client may therefore have only a *window* of
//! unread packets. The last of them carries one end of a pipe, which the kernel closes when the
//! packet is read or its socket is closed. The other end is the *receipt* that reopens the window.
//!
//! Many senders that do not read still add up. So once the buffer is half full, a process may add
//! only one small packet until it has read that, and in the end so may a user.

use std::cell::RefCell;
use std::io::{self, IoSlice, PipeReader};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::rc::Rc;

use ctdb_platform::datagram::{Datagram, Sender};
use ctdb_platform::return_address::ReturnAddress;
use ctdb_platform::sys::unread_output;
use ctdb_protocol::FastMap;
use ctdb_protocol::limits::MAX_PACKET;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, ControlMessage, MsgFlags, UnixAddr, getsockopt, setsockopt, sockopt};

use crate::poller::{Source, Watcher};

/// The send buffer to ask for. Without privilege, Linux gives no more than twice `net.core.wmem_max`.
const SEND_BUFFER: usize = 32 << 20;
/// A window's bytes are this part of what is free of the send buffer, but at least `MIN_WINDOW`.
const WINDOW_DIVISOR: usize = 64;
const MIN_WINDOW: usize = 512;
/// A window's packets. With the two that end a session, they fit Linux's default queue of ten.
const WINDOW_PACKETS: usize = 8;
/// The most senders that one tick checks for a closed socket.
const PROBES: usize = 256;

/// The socket, and the senders that it knows.
pub struct Datagrams {
    socket: Rc<Socket>,
    senders: FastMap<Sender, State>,
    /// For each address with open sessions, their one user and their number.
    users: FastMap<Option<UnixAddr>, (u32, usize)>,
    /// The senders that this round of probes has yet to visit.
    to_probe: Vec<Sender>,
    /// The socket may hold datagrams.
    pub readable: bool,
    /// The index of the connection that got the last datagram.
    pub last: Option<usize>,
    buffer: Vec<u8>,
}

struct Socket {
    fd: OwnedFd,
    send_buffer: usize,
    watcher: Watcher,
    /// The receipts for what was sent while the buffer was short.
    rations: RefCell<FastMap<Party, Rc<Receipt>>>,
}

/// Those who share a ration of one unread packet.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Party {
    Process(u32),
    User(u32),
}

enum State {
    /// The sender has the connection with this index.
    Open(usize, Rc<ReturnAddress>),
    /// The sender is ignored until it has read the empty datagram that ended its session.
    Ended(Receipt),
}

/// The way back to one sender.
pub struct Peer {
    socket: Rc<Socket>,
    sender: Sender,
    address: Rc<ReturnAddress>,
    index: usize,
    /// The bytes and packets that have been sent since the last receipt.
    sent: (usize, usize),
    receipt: Option<Rc<Receipt>>,
    /// The sender has died or cannot be reached, and its address may be another's by now.
    pub is_gone: bool,
}

struct Receipt(PipeReader);

impl Datagrams {
    pub fn new(socket: impl AsFd, watcher: Watcher) -> io::Result<Self> {
        setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &SEND_BUFFER))?;
        let send_buffer = getsockopt(&socket, sockopt::SndBuf)?;
        Ok(Self {
            socket: Rc::new(Socket {
                fd: socket.as_fd().try_clone_to_owned()?,
                send_buffer,
                watcher,
                rations: RefCell::default(),
            }),
            senders: FastMap::default(),
            users: FastMap::default(),
            to_probe: Vec::new(),
            readable: true,
            last: None,
            buffer: vec![0; MAX_PACKET + 1],
        })
    }

    /// How many descriptors the senders may take, beside one for each connection.
    pub fn descriptors(&self) -> usize {
        self.senders.len() + self.socket.rations.borrow().len()
    }

    /// Takes a datagram, with the index of its sender's connection if there is one.
    pub fn receive(&mut self) -> Option<(Datagram, Option<usize>)> {
        let received = Datagram::receive(&self.socket.fd, &mut self.buffer);
        self.readable = matches!(received, Ok(_) | Err(Errno::EBADMSG));
        let datagram = received.ok()?;
        match self.senders.get(&datagram.sender) {
            Some(&State::Open(index, _)) => Some((datagram, Some(index))),
            Some(State::Ended(receipt)) if !receipt.has_come() => None,
            _ => (datagram.length > 0).then_some((datagram, None)),
        }
    }

    /// The bytes of the last datagram, which had this `length`. One that is too long is cut, but
    /// stays too long.
    pub fn packet(&self, length: usize) -> &[u8] {
        &self.buffer[..length.min(MAX_PACKET + 1)]
    }

    /// Where to answer a new sender. This fails if the answers could reach somebody else, who would
    /// take them for the daemon's word.
    pub fn return_address(&self, sender: Sender) -> io::Result<ReturnAddress> {
        if sender.pid == std::process::id() {
            return Err(io::Error::other("it is the daemon's own"));
        }
        // A socket in another network namespace can have the same abstract name as one in ours.
        if let Some((user, _)) = self.users.get(&sender.address).filter(|it| it.0 != sender.uid) {
            return Err(io::Error::other(format!("user {user} has a session at its address")));
        }
        ReturnAddress::of(sender)
    }

    /// Gives `sender` the connection `index`.
    pub fn open(&mut self, sender: Sender, address: ReturnAddress, index: usize) -> Peer {
        let address = Rc::new(address);
        self.senders.insert(sender, State::Open(index, address.clone()));
        self.users.entry(sender.address).or_insert((sender.uid, 0)).1 += 1;
        let socket = self.socket.clone();
        Peer { socket, sender, address, index, sent: (0, 0), receipt: None, is_gone: false }
    }

    /// Ends a sender's session, and tells it so.
    pub fn close(&mut self, peer: &Peer) {
        self.senders.remove(&peer.sender);
        match self.users.get_mut(&peer.sender.address) {
            Some((_, sessions @ 2..)) => *sessions -= 1,
            _ => _ = self.users.remove(&peer.sender.address),
        }
        if !peer.is_gone
            && let Ok((_, Some(receipt))) = self.socket.send(&peer.address, &[], true)
        {
            self.senders.insert(peer.sender, State::Ended(receipt));
        }
    }

    /// Visits some senders, since nothing announces that one has closed its socket. Returns the
    /// indexes of their connections, each with whether its socket is still there.
    pub fn probe(&mut self) -> Vec<(usize, bool)> {
        if self.to_probe.is_empty() {
            self.to_probe.extend(self.senders.keys());
            self.socket.rations.borrow_mut().retain(|_, receipt| !receipt.has_come());
        }
        let mut found = Vec::new();
        for sender in self.to_probe.split_off(self.to_probe.len().saturating_sub(PROBES)) {
            match self.senders.get(&sender) {
                Some(State::Open(index, address)) => found.push((*index, address.is_bound())),
                Some(State::Ended(receipt)) if receipt.has_come() => {
                    self.senders.remove(&sender);
                }
                _ => {}
            }
        }
        found
    }
}

impl Drop for Datagrams {
    fn drop(&mut self) {
        for state in self.senders.values() {
            if let State::Open(_, address) = state {
                self.socket.send(address, &[], false).ok();
            }
        }
    }
}

impl Peer {
    /// Sends as much of a packet as the window takes. After `EAGAIN`, either the receipt's event or
    /// the next probe leads to another try.
    pub fn send(&mut self, packet: &[IoSlice]) -> nix::Result<usize> {
        if self.receipt.take_if(|receipt| receipt.has_come()).is_some() {
            self.sent = (0, 0);
        } else if self.receipt.is_some() {
            return Err(Errno::EAGAIN);
        }
        let (socket, (bytes, packets)) = (&self.socket, self.sent);
        let free = socket.send_buffer.saturating_sub(unread_output(&socket.fd));
        let parties = [(Party::Process(self.sender.pid), 2), (Party::User(self.sender.uid), 8)];
        let rationed = parties.into_iter().filter(|(_, part)| free < socket.send_buffer / part);
        let (rationed, mut rations) = (Vec::from_iter(rationed), socket.rations.borrow_mut());
        if rationed.iter().filter_map(|(party, _)| rations.get(party)).any(|it| !it.has_come()) {
            return Err(Errno::EAGAIN);
        }
        let window = if rationed.is_empty() { (free / WINDOW_DIVISOR).min(MAX_PACKET) } else { 0 };
        let mut room = window.saturating_sub(bytes).max(MIN_WINDOW);
        let fitting = Vec::from_iter(packet.iter().map(|part| {
            let part = &part[..part.len().min(room)];
            room -= part.len();
            IoSlice::new(part)
        }));
        let is_last = window == 0 || room == 0 || packets + 1 == WINDOW_PACKETS;
        let (length, receipt) = (socket.send(&self.address, &fitting, is_last))
            .inspect_err(|&error| self.is_gone = error != Errno::EAGAIN)?;
        (self.sent, self.receipt) = ((bytes + length, packets + 1), receipt.map(Rc::new));
        if let Some(receipt) = &self.receipt {
            socket.watcher.watch(&receipt.0, Source::Connection(self.index)).ok();
            rations.extend(rationed.into_iter().map(|(party, _)| (party, receipt.clone())));
        }
        Ok(length)
    }
}

impl Socket {
    fn send(
        &self,
        to: &ReturnAddress,
        packet: &[IoSlice],
        wants_receipt: bool,
    ) -> nix::Result<(usize, Option<Receipt>)> {
        let pipe = wants_receipt.then(io::pipe).transpose().map_err(|_| Errno::EAGAIN)?;
        let passed = pipe.as_ref().map(|(_, end)| [end.as_raw_fd()]);
        let control = passed.as_ref().map(|fds| ControlMessage::ScmRights(fds));
        let (fd, flags) = (self.fd.as_raw_fd(), MsgFlags::MSG_NOSIGNAL);
        match socket::sendmsg(fd, packet, control.as_slice(), flags, Some(to.get())) {
            Err(Errno::ETOOMANYREFS | Errno::ENOBUFS) => Err(Errno::EAGAIN),
            sent => Ok((sent?, pipe.map(|(pipe, _)| Receipt(pipe)))),
        }
    }
}

impl Receipt {
    fn has_come(&self) -> bool {
        poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
    }
}
