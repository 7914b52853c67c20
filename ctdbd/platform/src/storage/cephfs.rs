//! What it takes for a recovery on CephFS not to wait for a dead host.
//!
//! A host that reads a directory or a file there gets a *capability* to cache it. A change waits
//! until every holder has given that up, or the server has given up on the holder, after a minute.
//! So a daemon ends each use of `PATH.d` with a change to it, which takes the directory's
//! capabilities from all hosts while they still answer. Those on the files stay, so removing or
//! replacing one is put off while a host may be dead: the wait would lock the directory.
//!
//! The server also answers a change before its journal has it, and writes the journal only every
//! 5 s unless somebody syncs. Another host's call may wait for that, so a slow one is helped along.

use std::collections::BTreeMap;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io, thread};

use ctdb_protocol::{NodeId, NodeSet};

/// The server's default `session_timeout`, and time for it to notice.
const SESSION_END: Duration = Duration::from_secs(70);
/// How long a call may take before the server is made to write its journal, and again.
const FLUSH_INTERVAL: Duration = Duration::from_millis(100);
/// How many calls may wait for the flusher. Further ones go without its help.
const MAX_CALLS: usize = 16;

/// One node's way to make the hosts give up their capabilities on a directory.
#[derive(Clone, Debug)]
pub(super) struct Recall(PathBuf);

impl Recall {
    /// Returns `None` unless `dir` is on CephFS, whether the kernel or FUSE has mounted it.
    pub(super) fn on_cephfs(dir: &Path, me: NodeId) -> Option<Self> {
        rustix::fs::getxattr(dir, "ceph.dir.entries", &mut [0u8; 32][..]).ok()?;
        Some(Self::new(dir, me))
    }

    pub(super) fn new(dir: &Path, me: NodeId) -> Self {
        Self(dir.join(format!("recall-{me}")))
    }

    /// A failure costs only time, and only if a host dies before the next call.
    pub(super) fn run(&self) {
        symlink(".", &self.0).ok();
        fs::remove_file(&self.0).ok();
    }
}

/// A thread that makes the server write its journal, by syncing a file that has no name.
#[derive(Debug)]
pub(super) struct Flusher(SyncSender<Receiver<()>>);

impl Flusher {
    pub(super) fn spawn(dir: &Path) -> io::Result<Self> {
        let (calls, inbox) = mpsc::sync_channel::<Receiver<()>>(MAX_CALLS);
        let dir = dir.to_owned();
        // The file is made now, since that too may have to wait when it is needed.
        let mut file = tempfile::tempfile_in(&dir).ok();
        thread::Builder::new().name("flush".into()).spawn(move || {
            for call in inbox {
                while call.recv_timeout(FLUSH_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    let flush =
                        |it: &fs::File| it.set_modified(SystemTime::now()).and(it.sync_all());
                    if file.as_ref().is_none_or(|file| flush(file).is_err()) {
                        file = tempfile::tempfile_in(&dir).ok();
                    }
                }
            }
        })?;
        Ok(Self(calls))
    }

    /// Helps the caller along until it drops the result.
    pub(super) fn attend(&self) -> Sender<()> {
        let (done, call) = mpsc::channel();
        self.0.try_send(call).ok();
        done
    }
}

/// The nodes that have dropped out of the cluster, each with when this node learned of that.
#[derive(Debug, Default)]
pub(super) struct Losses {
    members: NodeSet,
    since: BTreeMap<NodeId, Instant>,
}

impl Losses {
    /// Takes the members of the newest generation.
    pub(super) fn update(&mut self, members: NodeSet, now: Instant) {
        self.since.extend((self.members - members).iter().map(|node| (node, now)));
        self.since.retain(|&node, &mut since| !members.contains(node) && now < since + SESSION_END);
        self.members = members;
    }

    /// Whether the server may still be keeping a dead host's capabilities.
    pub(super) fn are_recent(&self) -> bool {
        !self.since.is_empty()
    }
}
