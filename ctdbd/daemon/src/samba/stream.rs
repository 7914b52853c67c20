//! One client's socket: cuts what arrives into packets, and queues what cannot be sent yet.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;

use bytes::{Buf, Bytes, BytesMut};
use ctdb_samba::wire::{Malformed, Packet};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, Shutdown, recv, sendmsg, shutdown};

/// The most packets that one system call sends.
const SEND_BATCH: usize = 64;

pub enum Received {
    Packet(Packet),
    /// No whole packet has arrived.
    Nothing,
    Malformed(Malformed),
    End,
}

pub struct Stream {
    pub socket: Rc<OwnedFd>,
    input: BytesMut,
    output: VecDeque<Bytes>,
    /// How many bytes the output has.
    backlog: usize,
    /// The socket may have more to read. Its events are edge-triggered, so this must be remembered.
    is_readable: bool,
    /// The client has closed its end, which no further event will announce.
    has_ended: bool,
    /// The daemon has closed its end, and only waits for the client to do the same.
    is_shut: bool,
}

impl Stream {
    pub fn new(socket: OwnedFd) -> Self {
        Self {
            socket: Rc::new(socket),
            input: BytesMut::new(),
            output: VecDeque::new(),
            backlog: 0,
            is_readable: false,
            has_ended: false,
            is_shut: false,
        }
    }

    pub fn handle_event(&mut self, has_ended: bool) {
        self.is_readable = true;
        self.has_ended |= has_ended;
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn is_shut(&self) -> bool {
        self.is_shut
    }

    pub fn backlog(&self) -> usize {
        self.backlog
    }

    /// Whether [`Self::receive`] may have something to return.
    pub fn has_input(&self) -> bool {
        self.is_readable || !matches!(self.whole_packet(), Ok(None))
    }

    /// Returns the next packet, after reading from the socket at most once, through `buffer`.
    pub fn receive(&mut self, buffer: &mut [u8]) -> Received {
        if self.is_readable && matches!(self.whole_packet(), Ok(None)) {
            match recv(self.socket.as_raw_fd(), buffer, MsgFlags::empty()) {
                Ok(len @ 1..) => {
                    // A short read has emptied the socket, so the next one would be wasted.
                    self.is_readable = len == buffer.len() || self.has_ended;
                    self.input.extend_from_slice(if self.is_shut { &[] } else { &buffer[..len] });
                }
                Err(Errno::EAGAIN) => self.is_readable = false,
                Err(Errno::EINTR) => {}
                Ok(0) | Err(_) => return Received::End,
            }
        }
        let bytes = match self.whole_packet() {
            Ok(Some(len)) if len == self.input.len() => std::mem::take(&mut self.input),
            Ok(Some(len)) => self.input.split_to(len),
            Ok(None) => return Received::Nothing,
            Err(malformed) => return Received::Malformed(malformed),
        };
        Packet::parse(bytes.freeze()).map_or_else(Received::Malformed, Received::Packet)
    }

    fn whole_packet(&self) -> Result<Option<usize>, Malformed> {
        Ok(Packet::len_of(&self.input)?.filter(|&len| len <= self.input.len()))
    }

    pub fn queue(&mut self, packet: Bytes) {
        if !self.is_shut {
            self.backlog += packet.len();
            self.output.push_back(packet);
        }
    }

    /// Sends until the socket is full, and returns whether all is sent. If the client is gone, the
    /// output is dropped, and [`Self::receive`] ends after the packets that the client has left.
    pub fn flush(&mut self) -> bool {
        while !self.output.is_empty() {
            let mut batch = [IoSlice::new(&[]); SEND_BATCH];
            batch.iter_mut().zip(&self.output).for_each(|(slot, it)| *slot = IoSlice::new(it));
            let batch = &batch[..self.output.len().min(SEND_BATCH)];
            match sendmsg::<()>(self.socket.as_raw_fd(), batch, &[], MsgFlags::MSG_NOSIGNAL, None) {
                Ok(sent) => self.advance(sent),
                Err(Errno::EAGAIN) => return false,
                Err(Errno::EINTR) => {}
                Err(Errno::EPIPE | Errno::ECONNRESET) => self.advance(self.backlog),
                Err(_) => self.shut(),
            }
        }
        true
    }

    fn advance(&mut self, mut sent: usize) {
        self.backlog -= sent;
        while let Some(packet) = self.output.front_mut() {
            if packet.len() > sent {
                return packet.advance(sent);
            }
            sent -= packet.len();
            self.output.pop_front();
        }
    }

    /// Shows the client the end of the stream, and ignores whatever else it sends.
    pub fn shut(&mut self) {
        shutdown(self.socket.as_raw_fd(), Shutdown::Write).ok();
        (self.input, self.output, self.backlog) = Default::default();
        self.is_shut = true;
    }
}
