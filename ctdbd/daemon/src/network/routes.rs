//! Chooses where to send each node's datagrams.
//!
//! A node that was added or moved sends datagrams before this node has read the map that says so.
//! Their source address is therefore used too, but never in place of an address that works.

use std::net::SocketAddr;
use std::time::Duration;

use ctdb_protocol::limits::MAX_NODES;
use ctdb_protocol::{NodeId, Time};

/// An address that has sent nothing for this long may no longer be the node's.
const SILENCE: Duration = Duration::from_secs(1);

pub struct Routes([Route; MAX_NODES]);

#[derive(Clone, Copy, Default)]
struct Route {
    /// The node's address in the VNN map.
    listed: Option<SocketAddr>,
    /// The source of datagrams that were authentic and fresh, and until when that counts.
    proven: Option<(SocketAddr, Time)>,
    /// The source of the last authentic datagram, which may have been a replay.
    suggested: Option<SocketAddr>,
}

impl Route {
    fn working(&self, now: Time) -> Option<SocketAddr> {
        self.proven.filter(|&(_, until)| now < until).map(|(address, _)| address)
    }
}

impl Default for Routes {
    fn default() -> Self {
        Self([Route::default(); MAX_NODES])
    }
}

impl Routes {
    pub fn set_listed(&mut self, node: NodeId, listed: Option<SocketAddr>) {
        let route = &mut self.0[node.index()];
        if route.listed != listed {
            (route.listed, route.proven) = (listed, None);
        }
    }

    /// Takes the source of a datagram that was authentic and fresh.
    pub fn prove(&mut self, node: NodeId, source: SocketAddr, now: Time) {
        let route = &mut self.0[node.index()];
        route.suggested = Some(source);
        if route.listed == Some(source) || route.working(now).is_none_or(|to| to == source) {
            route.proven = Some((source, now + SILENCE));
        }
    }

    /// Takes the source of a datagram that was authentic, but may have been a replay.
    pub fn suggest(&mut self, node: NodeId, source: SocketAddr) {
        let route = &mut self.0[node.index()];
        route.suggested = Some(source);
        // A stranger that has taken the node's place from elsewhere must not keep it out.
        if route.listed == Some(source) {
            route.proven.take_if(|(proven, _)| *proven != source);
        }
    }

    /// The address that works, or else all that might.
    pub fn targets(&self, node: NodeId, now: Time) -> impl Iterator<Item = SocketAddr> + use<> {
        let route = &self.0[node.index()];
        let targets = match route.working(now) {
            Some(address) => [Some(address), None],
            None => [route.listed, route.suggested.filter(|&to| Some(to) != route.listed)],
        };
        targets.into_iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_source_is_believed_only_while_the_listed_address_is_silent() {
        let [listed, other] = [1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let (node, mut routes) = (NodeId::default(), Routes::default());
        let targets = |routes: &Routes, now| routes.targets(node, now).collect::<Vec<_>>();
        let (start, later) = (Time::ZERO, Time::ZERO + SILENCE);

        routes.set_listed(node, Some(listed));
        routes.prove(node, listed, start);
        routes.prove(node, other, start);
        assert_eq!(targets(&routes, start), [listed]);
        assert_eq!(targets(&routes, later), [listed, other]);

        routes.prove(node, other, later);
        assert_eq!(targets(&routes, later), [other]);
        routes.suggest(node, listed);
        assert_eq!(targets(&routes, later), [listed]);
        routes.prove(node, other, later);
        routes.prove(node, listed, later);
        assert_eq!(targets(&routes, later), [listed]);
    }
}
