//! Measures a *bare relay*: the packets that a workload cannot do without, and no database.
//!
//! Each node is a thread. An operation that the bypass could do costs nothing. Any other goes from a
//! client to its node, and by UDP to one other node and back.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use ctdb_tool::bench::Workload;
use nix::poll::{PollFd, PollFlags, poll};

use super::threads;
use crate::metric::Samples;
use crate::plan::{NODES, System};
use crate::runner::Runner;

/// A node's slot holds one of these, or the number of the node that its client wants to ask.
const EMPTY: u8 = u8::MAX;
const TAKEN: u8 = u8::MAX - 1;
/// The datagrams, at about the size of real ones.
const QUESTION: [u8; 150] = [0; 150];
const ANSWER: [u8; 150] = [1; 150];
/// How long a client that sleeps waits for an answer.
const PATIENCE: Duration = Duration::from_secs(10);
/// How often a node that sleeps checks whether the run is over.
const NAP_MS: u8 = 50;

struct Node {
    udp: UdpSocket,
    address: SocketAddr,
    /// A client that polls uses the slot, and one that sleeps its end of a pair of sockets.
    slot: AtomicU8,
    client_end: UnixDatagram,
    node_end: UnixDatagram,
}

struct Relay {
    nodes: Vec<Node>,
    polls: bool,
    is_over: AtomicBool,
}

pub fn run(runner: &mut Runner, system: System, polls: bool) {
    let duration = Duration::from_millis(runner.options.millis);
    // Each row has a workload, its number of clients, and how many of three operations are remote.
    // That is the share which the bypass cannot do when the workload runs on our database.
    for (workload, clients, thirds) in
        [(Workload::Ring, 1, 2), (Workload::Spread, NODES, 1), (Workload::Create, 1, 2)]
    {
        if runner.wants(workload) {
            let moves = workload == Workload::Ring;
            runner.measure_system(&workload.to_string(), system, || {
                Relay::new(polls)?.measure(duration, clients, thirds, moves)
            });
        }
    }
}

impl Relay {
    fn new(polls: bool) -> Result<Self> {
        let node = |_| {
            let (udp, (client_end, node_end)) =
                (UdpSocket::bind("127.0.0.1:0")?, UnixDatagram::pair()?);
            udp.set_nonblocking(true).and_then(|()| node_end.set_nonblocking(true))?;
            client_end.set_read_timeout(Some(PATIENCE))?;
            Ok(Node { address: udp.local_addr()?, udp, slot: EMPTY.into(), client_end, node_end })
        };
        Ok(Self {
            nodes: (0..NODES).map(node).collect::<Result<_>>()?,
            polls,
            is_over: false.into(),
        })
    }

    /// A client that `moves` takes each node in turn.
    fn measure(
        &self,
        duration: Duration,
        clients: usize,
        thirds: u8,
        moves: bool,
    ) -> Result<Samples> {
        thread::scope(|scope| {
            // A node that fails ends the run, so that no client polls for ever.
            let fail = |_: &_| self.is_over.store(true, Release);
            let serve = |node| move || self.serve(node).inspect_err(fail);
            let nodes = Vec::from_iter(self.nodes.iter().map(|node| scope.spawn(serve(node))));
            let samples = threads::rate(&mut Vec::from_iter(0..clients), duration, |node| {
                *node = (*node + usize::from(moves)) % NODES;
                let other = (*node + fastrand::usize(1..NODES)) % NODES;
                if fastrand::u8(..3) < thirds { self.ask(*node, other as u8) } else { Ok(()) }
            });
            self.is_over.store(true, Release);
            nodes.into_iter().try_for_each(|it| it.join().expect("a node does not panic"))?;
            samples
        })
    }

    fn ask(&self, node: usize, other: u8) -> Result<()> {
        let Node { slot, client_end, .. } = &self.nodes[node];
        if !self.polls {
            client_end.send(&[other]).and_then(|_| client_end.recv(&mut [0]))?;
            return Ok(());
        }
        slot.store(other, Release);
        while slot.load(Acquire) != EMPTY && !self.is_over.load(Acquire) {
            thread::yield_now();
        }
        Ok(())
    }

    fn serve(&self, Node { udp, slot, node_end, .. }: &Node) -> Result<()> {
        let mut packet = QUESTION;
        while !self.is_over.load(Acquire) {
            let (other, has_datagram) = if self.polls {
                thread::yield_now();
                let take = |other| (other < TAKEN).then_some(TAKEN);
                (slot.fetch_update(Release, Acquire, take).ok(), true)
            } else {
                let mut fds =
                    [node_end.as_fd(), udp.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
                poll(&mut fds, NAP_MS)?;
                let [is_asked, has_datagram] = fds.map(|it| it.any() == Some(true));
                (
                    (is_asked && node_end.recv(&mut packet).is_ok()).then_some(packet[0]),
                    has_datagram,
                )
            };
            if let Some(other) = other {
                udp.send_to(&QUESTION, self.nodes[usize::from(other)].address)?;
            } else if has_datagram && let Ok((_, from)) = udp.recv_from(&mut packet) {
                match (packet, self.polls) {
                    (QUESTION, _) => _ = udp.send_to(&ANSWER, from)?,
                    (_, true) => slot.store(EMPTY, Release),
                    (_, false) => _ = node_end.send(&[0])?,
                }
            }
        }
        Ok(())
    }
}
