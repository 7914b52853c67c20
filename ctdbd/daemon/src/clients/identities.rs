//! Gives each new connection its client id, and finds out which user is behind it.

use std::os::fd::OwnedFd;
use std::{fs, io};

use ctdb_platform::datagram::Sender;
use ctdb_platform::sys::{self, PidFd};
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
        Ok(self.identify(peer.pid() as u32, peer.uid(), is_in, in_use))
    }

    /// Like [`Self::assign`], for the sender of a datagram. That carries no supplementary groups, so
    /// they come from /proc, and count only if `process` shows that the pid was still the sender's.
    pub fn assign_sender(
        &mut self,
        sender: Sender,
        process: Option<&PidFd>,
        in_use: impl Fn(ClientId) -> bool,
    ) -> (ClientId, User) {
        let is_listed = |group: u32| {
            let status = fs::read(format!("/proc/{}/status", sender.pid)).unwrap_or_default();
            let status = String::from_utf8_lossy(&status);
            let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
            groups.is_some_and(|all| all.split_whitespace().any(|it| it.parse() == Ok(group)))
        };
        let lives = || process.is_some_and(|it| !it.has_ended());
        let is_in = |group| sender.gid == group || is_listed(group) && lives();
        self.identify(sender.pid, sender.uid, is_in, in_use)
    }

    fn identify(
        &mut self,
        pid: u32,
        uid: u32,
        is_in: impl FnOnce(u32) -> bool,
        in_use: impl Fn(ClientId) -> bool,
    ) -> (ClientId, User) {
        let is_admin = [0, self.daemon_uid].contains(&uid)
            || self.admin_group.map(Gid::as_raw).is_some_and(is_in);
        loop {
            self.serial = self.serial.wrapping_add(1);
            let id = ClientId::new(self.node, pid, self.serial);
            if !in_use(id) {
                return (id, User { id: uid, is_admin });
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
