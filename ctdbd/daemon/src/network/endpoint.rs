//! Binds this node's UDP socket to the address that the VNN map gives it.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};

use anyhow::{Context, Result, anyhow};
use ctdb_platform::storage::Snapshot;
use ctdb_protocol::NodeId;
use ctdb_protocol::vnnmap::Address;
use nix::sys::socket::{setsockopt, sockopt};

use super::resolver::{look_up, unresolved};

/// The size that we ask for each of the socket's buffers, in bytes.
const SOCKET_BUFFER: usize = 8 << 20;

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

    /// Returns the address of `me`, if it is one of this machine's. Its port is not tried, since a
    /// running daemon may have that. Also returns any reason why another node cannot be reached.
    pub fn check(me: NodeId, snapshot: &Snapshot) -> Result<(Address, Option<String>)> {
        let (address, mut found) = Self::resolve(me, snapshot)?;
        found.iter_mut().for_each(|candidate| candidate.set_port(0));
        let local = SocketAddr::new(bind(&found, me, &address)?.local_addr()?.ip(), address.port);
        let nodes = snapshot.edited.as_ref().unwrap_or(&snapshot.map.nodes);
        let doubt =
            nodes.iter().filter(|&(&node, _)| node != me).find_map(
                |(&node, theirs)| match look_up(&theirs.host) {
                    Ok(ips) => {
                        let found = ips.into_iter().map(|ip| SocketAddr::new(ip, theirs.port));
                        unreachable_from(local, node, theirs, &found.collect::<Vec<_>>())
                    }
                    Err(error) => Some(unresolved(&theirs.host, &error)),
                },
            );
        Ok((address, doubt))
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
    // Nodes on one machine can reach each other, whichever of its addresses they have.
    let is_here = || UdpSocket::bind((to.ip(), 0)).is_ok();
    (local.ip().is_loopback() && !to.ip().is_loopback() && !is_here()).then(|| format!(
        "this node's address is {local}, on loopback, so it cannot reach node {node} at {address}; \
         in /etc/hosts give this machine's name its real address, or put that in the VNN map"
    ))
}

/// Binds the first of `candidates` that works. They are what `address` resolves to.
pub fn bind(candidates: &[SocketAddr], me: NodeId, address: &Address) -> Result<UdpSocket> {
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
