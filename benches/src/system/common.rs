//! The interface that each system's servers offer, and the helpers that the systems share.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use ctdb_tool::bench::{Piece, VALUE_LEN};
use nix::unistd::Pid;

/// How long a client of Samba, Redis or etcd waits for an answer.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

/// One system's running servers, which are stopped when this is dropped.
pub trait Daemons: Sync {
    /// Where each node's clients connect.
    fn addresses(&self) -> Vec<PathBuf>;

    /// Where each node's smbd connects.
    fn samba_sockets(&self) -> Vec<PathBuf> {
        self.addresses()
    }

    /// Each daemon's process.
    fn pids(&self) -> Vec<Pid>;

    /// Forces a recovery, and returns how long it took.
    fn recover(&self) -> Result<Duration> {
        bail!("it has no recovery")
    }

    /// Waits until the cluster would react to a failure without extra delay. Returns the number of
    /// the node that is the recovery master.
    fn wait_until_stable(&self) -> Result<usize> {
        bail!("it has no master")
    }
}

/// Loopback addresses that are drawn at random, so as not to clash with another server on this
/// machine.
pub fn loopback() -> impl Iterator<Item = Ipv4Addr> {
    let (b, c) = (fastrand::u8(1..255), fastrand::u8(..));
    (1..255).map(move |d| Ipv4Addr::new(127, b, c, d))
}

/// The pieces of a record that is stored as one string: an optional value, and then the pieces. A
/// value's size is no multiple of a piece's, so the length shows whether there is a value.
#[inline]
pub fn split_pieces(record: &[u8]) -> &[Piece] {
    const { assert!(!VALUE_LEN.is_multiple_of(size_of::<Piece>())) };
    let value = if record.len().is_multiple_of(size_of::<Piece>()) { 0 } else { VALUE_LEN };
    record.get(value..).unwrap_or_default().as_chunks().0
}
