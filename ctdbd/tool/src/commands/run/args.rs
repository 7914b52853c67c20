//! The arguments of `ctdb run`.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;

use crate::commands::exit::Exit;
use crate::commands::record::RecordName;
use crate::words::seconds;

/// Run a command while holding a lock on a record: flock(1) for the cluster
///
/// The exit status is the command's, or 128 and the number of the signal that ended it. It is 7 if
/// the lock is taken, and 8 if it is lost. The command and all that it has started are then
/// stopped, as they are if a signal ends the command or this program. The command finds the lock's
/// fencing token in CTDB_TOKEN.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(crate) name: RecordName,
    /// More keys to lock, without deadlock; implies --fair. CTDB_TOKENS has a token for each key
    #[arg(value_name = "KEYS")]
    more_keys: Vec<OsString>,
    /// Share the lock with others that ask for it shared
    #[arg(short, long)]
    pub(crate) shared: bool,
    /// Wait in strict order, so that shared locks cannot starve an exclusive one
    #[arg(long)]
    fair: bool,
    /// Let the lock lapse if this program is stopped for this long; implies --fair
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub(crate) ttl: Option<Duration>,
    /// What `ctdb holders` shows for this holder, such as its address; implies --fair
    #[arg(long)]
    pub(crate) value: Option<OsString>,
    /// Fail at once if the lock is taken
    #[arg(short, long, visible_alias = "nonblock", conflicts_with = "timeout")]
    pub(crate) no_wait: bool,
    /// Fail if the lock stays taken for this long
    #[arg(short = 'w', long, value_name = "SECONDS", value_parser = seconds)]
    pub(crate) timeout: Option<Duration>,
    /// The exit status for a lock that is taken
    #[arg(short = 'E', long, value_name = "CODE", default_value_t = Exit::LockTaken as u8)]
    pub(crate) conflict_exit_code: u8,
    /// Kill the command before this node's lease ends, even if the cause is another node's failure
    #[arg(long, conflicts_with_all = ["no_lease_timeout", "kill_after"])]
    pub(crate) strict: bool,
    /// Treat the lock as lost when this node has had no lease for this long
    #[arg(long = "patience", value_name = "SECONDS", value_parser = seconds, default_value = "10")]
    pub(crate) no_lease_timeout: Duration,
    /// The time between SIGTERM and SIGKILL, when the command is stopped
    #[arg(short, long, value_name = "SECONDS", value_parser = seconds, default_value = "2")]
    pub(crate) kill_after: Duration,
    /// The program to run, and its arguments
    #[arg(last = true, required = true)]
    pub(crate) command: Vec<OsString>,
}

impl Args {
    pub(crate) fn is_fair(&self) -> bool {
        self.fair || self.ttl.is_some() || self.value.is_some() || !self.more_keys.is_empty()
    }

    /// The keys to lock, as they were given. There is at least one.
    pub(crate) fn keys(&self) -> Result<Vec<Vec<u8>>> {
        let more = self.more_keys.iter().map(|key| self.name.parse_key(key));
        [self.name.key()].into_iter().chain(more).collect()
    }
}
