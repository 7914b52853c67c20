//! Carries the core's datagrams to and from the other nodes, over one UDP socket.

mod endpoint;
mod resolver;
mod routes;

use std::mem::{self, Discriminant};
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use ctdb_link::Rejected;
use ctdb_platform::sys::{self, ReceiveBatch, SEND_BATCH};
use ctdb_protocol::vnnmap::{Address, Nodes};
use ctdb_protocol::{FastMap, NodeId, Time};
use ltdb::shared::now;
use nix::sys::socket::SockaddrStorage;

pub use self::endpoint::Endpoint;
use self::endpoint::{bind, replace_loopback, unreachable_from};
use self::resolver::Resolver;
use self::routes::Routes;
use crate::core::Core;
use crate::log::Throttle;
use crate::poller::{Poller, Source, Watcher};

/// The most datagrams that one system call receives.
const RECEIVE_BATCH: usize = 32;
/// The most batches in each direction in one turn of the loop.
const MAX_BATCHES: usize = 2;
/// The datagram size for a node on loopback, which has an MTU of 65,536 and loses no fragments.
const LOOPBACK_DATAGRAM: usize = 60_000;
/// How often addresses that do not work are tried again. An interface may have come up.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

pub struct Network {
    me: NodeId,
    socket: UdpSocket,
    local: SocketAddr,
    /// This node's address in the VNN map. The socket moves if this no longer resolves to `local`.
    address: Address,
    watcher: Watcher,
    nodes: Nodes,
    resolver: Resolver,
    routes: Routes,
    max_datagram: usize,
    incoming: ReceiveBatch<RECEIVE_BATCH>,
    /// The socket may hold datagrams.
    readable: bool,
    outgoing: Vec<u8>,
    datagrams: Vec<(SockaddrStorage, Range<usize>)>,
    /// The core may hold datagrams.
    unsent: bool,
    /// How many messages the core had received at the end of the last `receive`.
    messages: u64,
    /// One throttle for each cause, so that stray traffic cannot hide the warning of a wrong key.
    rejections: FastMap<Discriminant<Rejected>, Throttle>,
    failures: Throttle,
    /// What is wrong with the addresses, and when to look again.
    trouble: Option<(String, Time)>,
}

impl Network {
    pub fn new(
        me: NodeId,
        Endpoint { socket, address }: Endpoint,
        nodes: Nodes,
        max_datagram: usize,
        poller: &Poller,
    ) -> Result<Self> {
        poller.watcher.watch(&socket, Source::Network)?;
        let mut network = Self {
            me,
            local: socket.local_addr()?,
            socket,
            address,
            watcher: poller.watcher.clone(),
            nodes,
            resolver: Resolver::new(poller.waker.clone())?,
            routes: Routes::default(),
            max_datagram,
            incoming: ReceiveBatch::new(),
            readable: true,
            outgoing: Vec::new(),
            datagrams: Vec::new(),
            unsent: false,
            messages: 0,
            rejections: FastMap::default(),
            failures: Throttle::default(),
            trouble: None,
        };
        network.resolver.set_addresses(network.nodes.values().chain([&network.address]));
        Ok(network)
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// Where datagrams for each of the other nodes go.
    pub fn addresses(&self, now: Time) -> impl Iterator<Item = (NodeId, SocketAddr)> {
        let others = self.nodes.keys().filter(|&&node| node != self.me);
        others.filter_map(move |&node| Some((node, self.routes.targets(node, now).next()?)))
    }

    /// What is wrong with the nodes' addresses, if anything.
    pub fn trouble(&self) -> Option<&str> {
        self.trouble.as_ref().map(|(why, _)| &**why).or(self.resolver.trouble())
    }

    /// Whether there is work left that no event will announce.
    pub fn is_busy(&self) -> bool {
        self.readable || self.unsent
    }

    pub fn set_readable(&mut self) {
        self.readable = true;
    }

    /// Tunes the links of a new core.
    pub fn begin_incarnation(&mut self, core: &mut Core) {
        self.messages = 0;
        self.reroute(core);
    }

    pub fn set_nodes(&mut self, nodes: Nodes, core: &mut Core) {
        let moved = nodes.get(&self.me).filter(|&new| self.nodes.get(&self.me) != Some(new));
        if let Some(address) = moved {
            self.address = address.clone();
        }
        self.nodes = nodes;
        self.resolver.set_addresses(self.nodes.values().chain([&self.address]));
        self.reroute(core);
    }

    /// Starts look-ups that are due, and acts on those that are done.
    pub fn resolve(&mut self, now: Time, core: &mut Core) {
        if self.resolver.poll(now) || self.trouble.as_ref().is_some_and(|&(_, at)| now >= at) {
            self.reroute(core);
        }
    }

    /// Brings the socket, the routes and the sizes of datagrams in line with the node list.
    fn reroute(&mut self, core: &mut Core) {
        let mut trouble = self.follow_own_address().err().map(|error| {
            let local = self.local;
            format!("{error:#} (`ctdb node move`); this node stays on {local}, and cannot restart")
        });
        let local = self.local;
        for (&node, address) in self.nodes.iter().filter(|&(&node, _)| node != self.me) {
            let found = self.resolver.get(address);
            let usable = found.iter().copied().find(|to| to.is_ipv4() == local.is_ipv4());
            trouble = trouble.or_else(|| unreachable_from(local, node, address, &found));
            self.routes.set_listed(node, usable);
            let size = match usable {
                // An administrator who has lowered the size gets that size on loopback too.
                Some(to)
                    if to.ip().is_loopback()
                        && self.max_datagram >= ctdb_link::DEFAULT_DATAGRAM =>
                {
                    LOOPBACK_DATAGRAM
                }
                _ => self.max_datagram,
            };
            core.links_mut().set_max_datagram(node, size);
        }
        if let Some(why) = trouble.as_deref().filter(|&why| Some(why) != self.trouble()) {
            tracing::warn!("{why}");
        }
        self.trouble = trouble.map(|why| (why, now() + RETRY_INTERVAL));
    }

    fn follow_own_address(&mut self) -> Result<()> {
        let mut found = self.resolver.get(&self.address);
        if found.is_empty() {
            found.push(self.local);
        }
        let peers = self.nodes.values().flat_map(|address| self.resolver.get(address));
        replace_loopback(&self.address, &mut found, peers);
        if found.contains(&self.local) {
            return Ok(());
        }
        found.sort_by_key(|address| address.is_ipv4() != self.local.is_ipv4());
        let socket = bind(&found, self.me, &self.address)?;
        self.watcher.watch(&socket, Source::Network)?;
        (self.local, self.socket) = (socket.local_addr()?, socket);
        tracing::info!("this node has moved to {}", self.local);
        Ok(())
    }

    /// Hands the core a bounded number of datagrams, and says whether they brought any message.
    /// Heartbeats are not messages.
    pub fn receive(&mut self, core: &mut Core) -> bool {
        for _ in 0..MAX_BATCHES {
            if !self.readable {
                break;
            }
            let count = self.incoming.receive(&self.socket).unwrap_or_else(|errno| {
                self.failures.warn(now(), format_args!("cannot receive from nodes: {errno}"));
                0
            });
            self.readable = count == RECEIVE_BATCH;
            (0..count).for_each(|index| self.deliver(index, core));
        }
        let messages = core.links().stats().messages_received;
        mem::replace(&mut self.messages, messages) != messages
    }

    fn deliver(&mut self, index: usize, core: &mut Core) {
        let Some(source) = self.incoming.source(index) else { return };
        // Fencing relies on the clock being read after the datagram has arrived.
        let (datagram, now) = (self.incoming.packet(index), now());
        match core.handle_datagram(now, datagram) {
            Ok(Some(node)) => self.routes.prove(node, source, now),
            Ok(None) => {
                if let Some(node) = ctdb_link::unverified_sender(datagram) {
                    self.routes.suggest(node, source);
                }
            }
            Err(why) if why.is_routine() => tracing::trace!("{source}: {why}"),
            Err(why) => (self.rejections.entry(mem::discriminant(&why)).or_default())
                .warn(now, format_args!("refused a datagram from {source}: {why}")),
        }
    }

    /// Sends a bounded number of the core's datagrams.
    pub fn transmit(&mut self, core: &mut Core) {
        self.unsent = true;
        for _ in 0..MAX_BATCHES {
            let now = now();
            self.outgoing.clear();
            self.datagrams.clear();
            for _ in 0..SEND_BATCH {
                let start = self.outgoing.len();
                let Some(node) = core.poll_transmit(now, &mut self.outgoing) else {
                    self.unsent = false;
                    break;
                };
                let copies = self.routes.targets(node, now);
                self.datagrams.extend(copies.map(|to| (to.into(), start..self.outgoing.len())));
            }
            self.send(now);
            if !self.unsent {
                return;
            }
        }
    }

    /// A datagram that the kernel refuses is lost like any other, and the link repairs that.
    fn send(&mut self, now: Time) {
        let mut rest = &self.datagrams[..];
        while let Some((to, _)) = rest.first() {
            let sent =
                sys::send_batch(&self.socket, &self.outgoing, rest).unwrap_or_else(|errno| {
                    let local = self.local;
                    let advice = "check the route, the firewall and the addresses in the VNN map";
                    (self.failures).warn(
                        now,
                        format_args!("cannot send from {local} to {to}: {errno}; {advice}"),
                    );
                    1
                });
            rest = &rest[sent..];
        }
    }
}
