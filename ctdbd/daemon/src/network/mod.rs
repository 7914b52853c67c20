//! The UDP socket that joins this daemon to the others.

mod names;
mod routes;

use std::io::ErrorKind;
use std::mem::{self, Discriminant};
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;

use anyhow::{Context, Result, anyhow};
use ctdb_link::Rejected;
use ctdb_platform::storage::Snapshot;
use ctdb_platform::sys::{self, Batch, SEND_BATCH};
use ctdb_protocol::vnnmap::{Address, Nodes};
use ctdb_protocol::{FastMap, NodeId, Time};
use ltdb::shared::now;
use nix::sys::socket::{SockaddrStorage, setsockopt, sockopt};

use self::names::Names;
use self::routes::Routes;
use super::Core;
use super::log::Throttle;
use super::poller::{Poller, Source, Watcher};

/// The most datagrams that one system call receives.
const RECEIVE_BATCH: usize = 32;
/// The most batches in each direction in one turn of the loop.
const MAX_BATCHES: usize = 2;
/// The size that we ask for each of the socket's buffers, in bytes.
const SOCKET_BUFFER: usize = 8 << 20;
/// Loopback has an MTU of 65,536, and loses nothing to fragmentation.
const LOOPBACK_DATAGRAM: usize = 60_000;

/// This node's socket, before the event loop runs.
pub struct Endpoint {
    socket: UdpSocket,
    address: Address,
}

impl Endpoint {
    /// Binds the address of `me`. This blocks while a name is looked up.
    pub fn bind(me: NodeId, snapshot: &Snapshot) -> Result<Self> {
        let (address, found) = Self::resolve(me, snapshot)?;
        Ok(Self { socket: bind(&found, me, &address)?, address })
    }

    /// The address of `me`, once it proves to be this machine's. Its port is left alone.
    pub fn check(me: NodeId, snapshot: &Snapshot) -> Result<Address> {
        let (address, mut found) = Self::resolve(me, snapshot)?;
        found.iter_mut().for_each(|candidate| candidate.set_port(0));
        bind(&found, me, &address).map(|_| address)
    }

    /// An administrator's edit counts at once, since the node's old address may be gone.
    fn resolve(me: NodeId, snapshot: &Snapshot) -> Result<(Address, Vec<SocketAddr>)> {
        let edited = snapshot.edited.as_ref().ok().filter(|nodes| nodes.contains_key(&me));
        let nodes = edited.unwrap_or(&snapshot.map.nodes);
        let address = nodes.get(&me).cloned().ok_or_else(|| match &snapshot.edited {
            Ok(_) => anyhow!("node {me} is not in the VNN map; add it, or correct `node`"),
            Err(fault) => anyhow!("node {me} is not in the VNN map, whose file is faulty: {fault}"),
        })?;
        let mut found = names::look_up(&address.host)
            .with_context(|| format!("cannot resolve {address}, the address of node {me}"))?;
        // Where names have addresses of both families, every node must choose the same.
        let v6 = nodes.values().any(|address| address.host.contains(':'));
        found.sort_by_key(|ip| ip.is_ipv6() != v6);
        let found = found.iter().map(|&ip| SocketAddr::new(ip, address.port)).collect();
        Ok((address, found))
    }
}

fn bind(candidates: &[SocketAddr], me: NodeId, address: &Address) -> Result<UdpSocket> {
    let socket = UdpSocket::bind(candidates).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::AddrInUse => "stop the program that has the port, or choose another",
            _ => "check `node`, and that the VNN map gives it an address of this machine",
        };
        anyhow!("cannot listen on {address} as node {me}: {error}; {advice}")
    })?;
    // Without privilege the kernel silently keeps to its own limits.
    setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BUFFER))?;
    setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &SOCKET_BUFFER))?;
    Ok(socket)
}

pub struct Network {
    me: NodeId,
    socket: UdpSocket,
    local: SocketAddr,
    /// What `local` should be a resolution of.
    address: Address,
    watcher: Watcher,
    nodes: Nodes,
    names: Names,
    routes: Routes,
    max_datagram: usize,
    incoming: Batch<RECEIVE_BATCH>,
    /// The socket may hold datagrams.
    readable: bool,
    outgoing: Vec<u8>,
    datagrams: Vec<(SockaddrStorage, Range<usize>)>,
    /// The core may hold datagrams.
    unsent: bool,
    /// One for each cause, so that noise hides no wrong key.
    rejections: FastMap<Discriminant<Rejected>, Throttle>,
    failures: Throttle,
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
            names: Names::new(poller.waker.clone())?,
            routes: Routes::default(),
            max_datagram,
            incoming: Batch::new(),
            readable: true,
            outgoing: Vec::new(),
            datagrams: Vec::new(),
            unsent: false,
            rejections: FastMap::default(),
            failures: Throttle::default(),
        };
        network.names.want(network.nodes.values().chain([&network.address]));
        Ok(network)
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// Whether there is work left that no event will announce.
    pub fn is_busy(&self) -> bool {
        self.readable || self.unsent
    }

    pub fn mark_readable(&mut self) {
        self.readable = true;
    }

    pub fn set_nodes(&mut self, nodes: Nodes, core: &mut Core) {
        let moved = nodes.get(&self.me).filter(|&new| self.nodes.get(&self.me) != Some(new));
        if let Some(address) = moved {
            self.address = address.clone();
        }
        self.nodes = nodes;
        self.names.want(self.nodes.values().chain([&self.address]));
        self.reroute(core);
    }

    /// Starts look-ups that are due, and acts on those that are done.
    pub fn resolve(&mut self, now: Time, core: &mut Core) {
        if self.names.poll(now) {
            self.reroute(core);
        }
    }

    /// Brings the socket, the routes and the sizes of datagrams in line with the node list.
    pub fn reroute(&mut self, core: &mut Core) {
        if let Err(error) = self.follow_own_address() {
            tracing::warn!("{error:#}; this node stays on {}", self.local);
        }
        let local = self.local;
        for (&node, address) in self.nodes.iter().filter(|&(&node, _)| node != self.me) {
            let found = self.names.get(address);
            let usable = found.iter().copied().find(|to| to.is_ipv4() == local.is_ipv4());
            if usable.is_none() && !found.is_empty() {
                tracing::warn!(
                    "node {node} at {address} cannot be reached from {local}; \
                     give all nodes IPv4 addresses, or all IPv6"
                );
            }
            self.routes.list(node, usable);
            let size = match usable {
                // A size that is below the default was chosen for a reason.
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
    }

    fn follow_own_address(&mut self) -> Result<()> {
        let mut found = self.names.get(&self.address);
        if found.is_empty() || found.contains(&self.local) {
            return Ok(());
        }
        found.sort_by_key(|address| address.is_ipv4() != self.local.is_ipv4());
        let socket = bind(&found, self.me, &self.address)?;
        self.watcher.watch(&socket, Source::Network)?;
        (self.local, self.socket) = (socket.local_addr()?, socket);
        tracing::info!("this node has moved to {}", self.local);
        Ok(())
    }

    /// Hands the core a bounded number of datagrams.
    pub fn receive(&mut self, core: &mut Core) {
        for _ in 0..MAX_BATCHES {
            if !self.readable {
                return;
            }
            let count = self.incoming.receive(&self.socket).unwrap_or_else(|errno| {
                self.failures.warn(now(), format_args!("cannot receive from nodes: {errno}"));
                0
            });
            self.readable = count == RECEIVE_BATCH;
            (0..count).for_each(|index| self.deliver(index, core));
        }
    }

    fn deliver(&mut self, index: usize, core: &mut Core) {
        let Some(source) = self.incoming.source(index) else { return };
        let (datagram, now) = (self.incoming.packet(index), now());
        match core.handle_datagram(now, datagram) {
            Ok(Some(node)) => self.routes.prove(node, source, now),
            Ok(None) => {
                if let Some(node) = ctdb_link::claimed_sender(datagram) {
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
