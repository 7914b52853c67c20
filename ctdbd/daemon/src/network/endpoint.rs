//! Binds this node's UDP socket to the address that the VNN map gives it.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, anyhow};
use ctdb_platform::storage::Snapshot;
use ctdb_protocol::NodeId;
use ctdb_protocol::vnnmap::Address;
use nix::sys::socket::{setsockopt, sockopt};

use super::resolver::{look_up, unresolved};

/// The size that we ask for each of the socket's buffers, in bytes.
const SOCKET_BUFFER: usize = 8 << 20;
const PRIVILEGED_PORT: &str = "choose a port from 1024 up, or grant CAP_NET_BIND_SERVICE";

/// This node's socket, before the event loop runs.
pub struct Endpoint {
    pub(super) socket: UdpSocket,
    pub(super) address: Address,
}

impl Endpoint {
    /// Binds the address of `me`. This blocks while a name is looked up.
    pub fn bind(me: NodeId, snapshot: &Snapshot) -> Result<Self> {
        let (address, found) = Self::resolve(me, snapshot)?;
        Ok(Self { socket: bind(&found, me, &address)?, address })
    }

    /// The address that the socket is bound to.
    pub fn local(&self) -> Result<SocketAddr> {
        Ok(self.socket.local_addr()?)
    }

    /// Returns the address of `me`, if it is one of this machine's. Its port is not tried, since a
    /// running daemon may have that. Also returns any reason why another node cannot be reached.
    pub fn check(me: NodeId, snapshot: &Snapshot) -> Result<(Address, Option<String>)> {
        let (address, mut found) = Self::resolve(me, snapshot)?;
        let nodes = snapshot.edited.as_ref().unwrap_or(&snapshot.map.nodes);
        let others = nodes.iter().filter(|&(&node, _)| node != me).map(|(&node, theirs)| {
            let with_port = |ip| SocketAddr::new(ip, theirs.port);
            let found = look_up(&theirs.host).map(|ips| ips.into_iter().map(with_port).collect());
            (node, theirs, found)
        });
        let others: Vec<(_, _, io::Result<Vec<_>>)> = others.collect();
        let peers = others.iter().flat_map(|(.., found)| found).flatten().copied();
        replace_loopback(&address, &mut found, peers);
        found.iter_mut().for_each(|candidate| candidate.set_port(0));
        let local = SocketAddr::new(bind(&found, me, &address)?.local_addr()?.ip(), address.port);
        let doubt = others.into_iter().find_map(|(node, theirs, found)| match found {
            Ok(found) => unreachable_from(local, node, theirs, &found),
            Err(error) => Some(unresolved(&theirs.host, &error)),
        });
        let is_barred = local.port() < 1024
            && UdpSocket::bind(local).is_err_and(|it| it.kind() == ErrorKind::PermissionDenied);
        let barred = is_barred.then(|| format!("this user cannot use {local}; {PRIVILEGED_PORT}"));
        Ok((address, barred.or(doubt)))
    }

    /// Looks up the address of `me`. An edit of the map counts even before the cluster has applied
    /// it, since the node's old address may be gone.
    fn resolve(me: NodeId, snapshot: &Snapshot) -> Result<(Address, Vec<SocketAddr>)> {
        let edited = snapshot.edited.as_ref().ok().filter(|nodes| nodes.contains_key(&me));
        let nodes = edited.unwrap_or(&snapshot.map.nodes);
        let address = nodes.get(&me).cloned().ok_or_else(|| match &snapshot.edited {
            Ok(_) => anyhow!("node {me} is not in the VNN map; add it, or correct `node`"),
            Err(fault) => anyhow!("node {me} is not in the VNN map, whose file is faulty: {fault}"),
        })?;
        let mut found = look_up(&address.host)
            .with_context(|| format!("cannot resolve {address}, the address of node {me}"))?;
        // Where names have addresses of both families, every node must choose the same.
        let v6 = nodes.values().any(|address| address.host.contains(':'));
        found.sort_by_key(|ip| ip.is_ipv6() != v6);
        let found = found.iter().map(|&ip| SocketAddr::new(ip, address.port)).collect();
        Ok((address, found))
    }
}

/// Debian's installer gives a machine's own name a loopback address. If that is all that was `found`
/// for this node's name, puts in its place the address from which it reaches another machine.
pub fn replace_loopback(
    own: &Address,
    found: &mut Vec<SocketAddr>,
    peers: impl Iterator<Item = SocketAddr>,
) {
    let is_machine_name = own.host.parse::<IpAddr>().is_err() && own.host != "localhost";
    if !is_machine_name || found.is_empty() || !found.iter().all(|it| it.ip().is_loopback()) {
        return;
    }
    let source = |to: SocketAddr| {
        let any = if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        // Connecting a datagram socket only chooses a route, and sends nothing.
        UdpSocket::bind(any).and_then(|it| it.connect(to).and_then(|()| it.local_addr())).ok()
    };
    if let Some(source) = peers.filter(|to| !is_here(to)).find_map(source) {
        *found = vec![SocketAddr::new(source.ip(), own.port)];
    }
}

/// Nodes on one machine can reach each other, whichever of its addresses they have.
fn is_here(address: &SocketAddr) -> bool {
    address.ip().is_loopback() || UdpSocket::bind((address.ip(), 0)).is_ok()
}

/// Says why `node` cannot be reached from `local`, if what its `address` was `found` to stand for
/// shows that.
pub fn unreachable_from(
    local: SocketAddr,
    node: NodeId,
    address: &Address,
    found: &[SocketAddr],
) -> Option<String> {
    let Some(&to) = found.iter().find(|to| to.is_ipv4() == local.is_ipv4()) else {
        return (!found.is_empty()).then(|| {
            format!(
                "node {node} at {address} cannot be reached from {local}; \
                 give all nodes IPv4 addresses, or all IPv6"
            )
        });
    };
    if to == local {
        return Some(format!(
            "node {node} at {address} and this node are both {local}; give each its own address"
        ));
    }
    (local.ip().is_loopback() && !is_here(&to)).then(|| format!(
        "this node's address is {local}, on loopback, so it cannot reach node {node} at {address}; \
         in /etc/hosts give this machine's name its real address, or put that in the VNN map"
    ))
}

/// Binds the first of `candidates` that works. They are what `address` resolves to.
pub fn bind(candidates: &[SocketAddr], me: NodeId, address: &Address) -> Result<UdpSocket> {
    let socket = UdpSocket::bind(candidates).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::AddrInUse => "stop the program that has the port, or choose another",
            ErrorKind::PermissionDenied => PRIVILEGED_PORT,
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
