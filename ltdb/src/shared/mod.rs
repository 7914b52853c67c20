//! The LTDB in shared memory: LMDB environments on a ramdisk, which a daemon and its clients map.
//!
//! The daemon holds a [`SharedStore`], and each client a [`Bypass`]. `docs/ltdb.md` explains how
//! they share a shard, and what happens when one of them is killed or stopped inside it.
//!
//! | Layer | Modules |
//! |---|---|
//! | Bytes | `slot` (a record), `entry` (a slot under its key), `pages` and `leaf` (LMDB), `files` |
//! | Shared state | `node` (view and seats), `gate` (who is in a shard), `memo`, `epoch` |
//! | The client | `visit`, `client` |
//! | The daemon | `contents`, `retirement`, `shard`, `daemon` |

mod client;
mod contents;
mod daemon;
mod entry;
mod epoch;
mod files;
mod gate;
mod leaf;
mod memo;
mod node;
mod pages;
mod retirement;
mod shard;
mod slot;
mod visit;

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

pub use client::Bypass;
use ctdb_protocol::{ClientId, Time};
pub use daemon::SharedStore;
use nix::time::{ClockId, clock_gettime};

#[doc(hidden)]
pub use self::{CLIENT_SLOTS as SEATS, STALL_TIMEOUT as PATIENCE};

/// The version of all that lies in shared memory. A client with another one uses the socket.
pub const LAYOUT: u32 = 1;

/// How many clients can use the bypass at once.
pub const CLIENT_SLOTS: usize = 4096;

/// How long one operation of a client may keep the daemon out of a shard before it is expelled.
pub const STALL_TIMEOUT: Duration = Duration::from_millis(250);

/// The clock of leases and locks. It keeps running while the machine is suspended.
#[inline(always)]
pub fn now() -> Time {
    let time = clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has CLOCK_BOOTTIME");
    Time(time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64)
}

/// How an LTDB is divided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// How many shards it has: a power of two, up to 256.
    pub shards: usize,
    /// How large a shard may grow, from 1 MiB to 16 GiB. Only the part in use takes memory.
    pub shard_bytes: usize,
}

impl Geometry {
    const MAX_SHARDS: usize = 256;
    const MAX_SHARD_BYTES: u64 = 16 << 30;

    fn check(self) -> Result<Self, Error> {
        let valid = self.shards.is_power_of_two()
            && self.shards <= Self::MAX_SHARDS
            && (1 << 20..=Self::MAX_SHARD_BYTES).contains(&(self.shard_bytes as u64));
        if valid { Ok(self) } else { Err(Error::Geometry(self)) }
    }
}

impl Default for Geometry {
    fn default() -> Self {
        Self { shards: 16, shard_bytes: 1 << 30 }
    }
}

/// What an LTDB holds, and how much it has been used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// How many records it stores, copies and tombstones included.
    pub records: u64,
    /// How much of the ramdisk it takes.
    pub bytes: u64,
    /// How many bypass operations have left their record as it was, over all clients so far.
    pub bypass_reads: u64,
    /// How many have changed it.
    pub bypass_writes: u64,
}

/// A client did not come out of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Incident {
    /// Who.
    pub client: ClientId,
    /// Where.
    pub shard: usize,
    /// Why.
    pub cause: Cause,
}

/// Why a client did not come out of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Its process ended.
    Killed,
    /// It stayed for longer than [`STALL_TIMEOUT`].
    Stopped,
}

impl fmt::Display for Incident {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { client, shard, cause } = self;
        let (what, sequel) = match cause {
            Cause::Killed => ("was killed", "its record is intact"),
            Cause::Stopped => ("stopped", "it was expelled, and may go on when it runs again"),
        };
        write!(f, "{client} {what} in mid-operation in shard {shard} of the LTDB; {sequel}")
    }
}

/// Why an LTDB could not be created or opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The system refused something.
    #[error("cannot {action} {path:?}: {cause}")]
    Io {
        /// What was tried.
        action: &'static str,
        /// On which file.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// The geometry is out of range.
    #[error(
        "an LTDB cannot have {} shards of {} bytes: choose a power of two up to 256, \
         and a size from 1 MiB to 16 GiB", .0.shards, .0.shard_bytes
    )]
    Geometry(Geometry),
    /// The file was not made by this version.
    #[error("{0:?} is not part of an LTDB of layout {LAYOUT}: use the daemon's version of libctdb")]
    Layout(PathBuf),
    /// The program is linked with an LMDB whose pages may be laid out differently.
    #[error("the LTDB needs LMDB 0.9, not {0}.{1}: build with LIBLMDB_NO_PKG_CONFIG=1")]
    Lmdb(i32, i32),
    /// The daemon has not given the client this seat, or has taken it back.
    #[error("seat {0} of the LTDB is not this client's: connect to the daemon again")]
    Seat(u32),
}

impl Error {
    fn io<E: Into<io::Error>>(action: &'static str, path: &Path) -> impl FnOnce(E) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause: cause.into() }
    }
}
