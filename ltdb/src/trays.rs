//! Passes small packets between a client and its daemon with no system call.
//!
//! The two share one page, with a *tray* for each direction. A receiver opens its tray only while it
//! polls, and closes it before it sleeps or reads the socket. A sender fills the tray only if it is
//! open and nothing is left in the socket, and otherwise uses the socket. So packets keep their
//! order, and a tray never has to wake anybody.
//!
//! Neither side trusts the page. Whatever a client writes there is at most a packet of its own.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use ctdb_protocol::DbId;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::mapping::Mapping;

const WORD: usize = size_of::<u64>();
const PAGE_BYTES: usize = 4096;
const TRAY_WORDS: usize = PAGE_BYTES / WORD / 2;
const HEADER_WORDS: usize = 3;

/// A tray's state is one of these, or else the length of the packet that it holds.
const CLOSED: u64 = 0;
const OPEN: u64 = u64::MAX;

/// One side's view of a connection's two trays. Only one thread at a time may use them, except for
/// [`Self::is_quiet`].
pub struct Trays {
    page: Mapping,
    /// Which half of the page this side receives from.
    incoming: usize,
}

/// One direction.
struct Tray<'a> {
    state: &'a AtomicU64,
    /// How many packets have been written to the socket, and how many read from it.
    written: &'a AtomicU64,
    read: &'a AtomicU64,
    packet: &'a [AtomicU64],
}

impl Tray<'_> {
    fn is_socket_empty(&self) -> bool {
        self.written.load(Acquire) == self.read.load(Acquire)
    }
}

impl Trays {
    /// The database id with which a HELLO asks for trays. Another layout needs another id.
    pub const LAYOUT: DbId = DbId(u64::from_be_bytes(*b"trays v1"));
    /// The size of the largest packet that fits.
    pub const CAPACITY: usize = (TRAY_WORDS - HEADER_WORDS) * WORD;

    /// Makes the daemon's side, and the descriptor from which the client maps its own.
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let mut file = File::from(memfd_create(c"ctdb-trays", flags)?);
        file.write_all(&[0; PAGE_BYTES])?;
        // A client that could shorten the file would end the daemon with SIGBUS.
        let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok((Self { page: Mapping::new(&file, PAGE_BYTES, true)?, incoming: 0 }, file.into()))
    }

    /// Maps the client's side. The child of a fork, which could pass for its parent with it, does not
    /// get the page, and must forget this value.
    pub fn map(descriptor: OwnedFd) -> io::Result<Self> {
        let page = Mapping::new(&descriptor.into(), PAGE_BYTES, true)?.keep_from_children()?;
        Ok(Self { page, incoming: 1 })
    }

    fn tray(&self, half: usize) -> Tray<'_> {
        let words = &self.page.words()[half * TRAY_WORDS..][..TRAY_WORDS];
        let (state, written, read) = (&words[0], &words[1], &words[2]);
        Tray { state, written, read, packet: &words[HEADER_WORDS..] }
    }

    fn incoming(&self) -> Tray<'_> {
        self.tray(self.incoming)
    }

    fn outgoing(&self) -> Tray<'_> {
        self.tray(1 - self.incoming)
    }

    /// Sends a packet if the other side's tray can take it, and returns whether it could.
    pub fn put(&self, packet: &[u8]) -> bool {
        let tray = self.outgoing();
        let fits = (1..=Self::CAPACITY).contains(&packet.len());
        if !(fits && tray.state.load(Acquire) == OPEN && tray.is_socket_empty()) {
            return false;
        }
        let (whole, rest) = packet.as_chunks::<WORD>();
        let mut last = [0; WORD];
        last[..rest.len()].copy_from_slice(rest);
        for (word, bytes) in tray.packet.iter().zip(whole.iter().chain([&last])) {
            word.store(u64::from_ne_bytes(*bytes), Relaxed);
        }
        tray.state.compare_exchange(OPEN, packet.len() as u64, Release, Relaxed).is_ok()
    }

    /// Takes back the packet that was put last, unless the other side has it. Returns its length.
    pub fn withdraw(&self) -> usize {
        let close = |state| (state != OPEN).then_some(CLOSED);
        self.outgoing().state.fetch_update(AcqRel, Acquire, close).map_or(0, |len| len as usize)
    }

    /// Counts a packet that this side has written to the socket.
    pub fn count_written(&self) {
        self.outgoing().written.fetch_add(1, Release);
    }

    /// Lets the other side fill this side's tray. The caller must [`Self::close`] it before it sleeps.
    pub fn open(&self) {
        let _ = self.incoming().state.compare_exchange(CLOSED, OPEN, Release, Relaxed);
    }

    /// Whether this side's tray holds a packet.
    pub fn is_full(&self) -> bool {
        !matches!(self.incoming().state.load(Relaxed), OPEN | CLOSED)
    }

    /// Whether this side's tray is still open, and no packet has come by either way.
    pub fn is_quiet(&self) -> bool {
        let tray = self.incoming();
        tray.state.load(Relaxed) == OPEN && tray.is_socket_empty()
    }

    /// Closes this side's tray, unless it is full.
    pub fn close_if_empty(&self) {
        let _ = self.incoming().state.compare_exchange(OPEN, CLOSED, Relaxed, Relaxed);
    }

    /// Closes this side's tray, and returns its packet, which comes before any in the socket.
    /// `buffer` must have [`Self::CAPACITY`] bytes.
    pub fn close<'b>(&self, buffer: &'b mut [u8]) -> Option<&'b [u8]> {
        let tray = self.incoming();
        let len = tray.state.swap(CLOSED, Acquire);
        let len = (1..=Self::CAPACITY as u64).contains(&len).then_some(len as usize)?;
        let (chunks, _) = buffer[..len.next_multiple_of(WORD)].as_chunks_mut::<WORD>();
        for (bytes, word) in chunks.iter_mut().zip(tray.packet) {
            *bytes = word.load(Relaxed).to_ne_bytes();
        }
        Some(&buffer[..len])
    }

    /// Counts packets that this side has read from the socket.
    pub fn count_read(&self, packets: usize) {
        self.incoming().read.fetch_add(packets as u64, Release);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use super::*;

    fn pair() -> (Trays, Trays) {
        let (daemon, descriptor) = Trays::create().unwrap();
        (daemon, Trays::map(descriptor).unwrap())
    }

    #[test]
    fn packets_keep_their_order_across_the_tray_and_the_socket() {
        let ((daemon, client), (socket, arrivals)) = (pair(), mpsc::sync_channel(2));
        let packet =
            |n: usize| Vec::from_iter((0..=n % (Trays::CAPACITY + 9)).map(|i| (n + i) as u8));
        let (mut buffer, mut next, mut by_tray) = ([0; Trays::CAPACITY], 0, 0);
        thread::scope(|scope| {
            let arrivals = arrivals;
            scope.spawn(|| {
                for n in 0.. {
                    if !client.put(&packet(n)) {
                        let Ok(()) = socket.send(packet(n)) else { return };
                        client.count_written();
                    }
                    (0..n % 3).for_each(|_| thread::yield_now());
                }
            });
            while next < 3000 || by_tray < 100 {
                daemon.open();
                (0..next % 2).for_each(|_| thread::yield_now());
                let from_tray = daemon.close(&mut buffer).map(Vec::from).inspect(|_| by_tray += 1);
                let from_socket = || arrivals.try_recv().ok().inspect(|_| daemon.count_read(1));
                if let Some(arrived) = from_tray.or_else(from_socket) {
                    assert_eq!(arrived, packet(next));
                    next += 1;
                }
            }
        });
    }

    #[test]
    fn only_a_packet_that_was_not_taken_can_be_withdrawn() {
        let ((daemon, client), mut buffer) = (pair(), [0; Trays::CAPACITY]);
        assert!(!client.put(b"closed"));
        daemon.open();
        assert!(client.put(b"taken"));
        daemon.close_if_empty();
        assert_eq!(daemon.close(&mut buffer), Some(&b"taken"[..]));
        daemon.open();
        assert_eq!(client.withdraw(), 0);
        assert!(client.put(b"left"));
        assert_eq!((client.withdraw(), daemon.close(&mut buffer)), (4, None));
    }

    #[test]
    fn a_faulty_client_can_neither_shorten_the_page_nor_cause_a_read_beyond_it() {
        let (daemon, descriptor) = Trays::create().unwrap();
        assert!(File::from(descriptor).set_len(0).is_err());
        daemon.incoming().state.store(Trays::CAPACITY as u64 + 1, Relaxed);
        assert_eq!(daemon.close(&mut [0; Trays::CAPACITY]), None);
    }
}
