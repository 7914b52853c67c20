//! Gives each new connection its client id, and finds out which user is behind it.

use std::io;
use std::os::fd::OwnedFd;

use ctdb_platform::sys;
use ctdb_protocol::{ClientId, NodeId};
use ctdb_replica::format::User;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Gid, geteuid};

/// All front ends share one of these, so that their clients' ids come from one counter.
pub struct Identities {
    node: NodeId,
    serial: u32,
    daemon_uid: u32,
    admin_group: Option<Gid>,
}

impl Identities {
    pub fn new(node: NodeId, admin_group: Option<Gid>) -> Self {
        Self { node, serial: fastrand::u32(..), daemon_uid: geteuid().as_raw(), admin_group }
    }

    /// Identifies the peer of `socket`. It is an administrator if it was root, the daemon's user or
    /// in `admin_group` when it connected. The counter wraps around, so ids `in_use` are skipped.
    pub fn assign(
        &mut self,
        socket: &OwnedFd,
        in_use: impl Fn(ClientId) -> bool,
    ) -> io::Result<(ClientId, User)> {
        let peer = getsockopt(socket, sockopt::PeerCredentials)?;
        let is_in = |group| {
            peer.gid() == group || sys::peer_groups(socket).is_ok_and(|all| all.contains(&group))
        };
        let is_admin = [0, self.daemon_uid].contains(&peer.uid())
            || self.admin_group.map(Gid::as_raw).is_some_and(is_in);
        loop {
            self.serial = self.serial.wrapping_add(1);
            let id = ClientId::new(self.node, peer.pid() as u32, self.serial);
            if !in_use(id) {
                return Ok((id, User { id: peer.uid(), is_admin }));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn an_id_that_is_still_in_use_is_skipped_when_the_counter_comes_round() {
        let (socket, _peer) = UnixStream::pair().unwrap();
        let (socket, mut identities) = (socket.into(), Identities::new(NodeId::default(), None));
        identities.serial = u32::MAX;
        let (first, user) = identities.assign(&socket, |_| false).unwrap();
        assert_eq!((first.pid(), user.is_admin), (std::process::id(), true));

        identities.serial = u32::MAX;
        let (second, _) = identities.assign(&socket, |id| id == first).unwrap();
        assert_ne!(second, first);
    }
}
