//! The directory with a map, and the helpers, that all storage tests share.

pub(super) use std::fs;
pub(super) use std::path::{Path, PathBuf};

pub(super) use ctdb_protocol::vnnmap::{Nodes, Roster, Snapshot, VnnMap};
pub(super) use ctdb_protocol::{Incarnation, NodeId, NodeSet, Peer};
use tempfile::TempDir;

pub(super) use crate::storage::error::StorageError;
pub(super) use crate::storage::handle::{Published, Storage};
pub(super) use crate::storage::snapshot::read_map;
pub(super) use crate::storage::{files, generations};

/// A directory with a map of nodes 0 to 2.
pub(super) struct SharedDir {
    pub(super) root: TempDir,
    pub(super) path: PathBuf,
}

impl SharedDir {
    pub(super) fn new() -> Self {
        // In memory, the many fsyncs of these tests cost nothing.
        let root = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let path = root.path().join("shared/vnnmap");
        fs::create_dir(root.path().join("shared")).unwrap();
        Storage::create(&path, &nodes(&[0, 1, 2])).unwrap();
        Self { root, path }
    }

    pub(super) fn open(&self, number: u8) -> Storage {
        Storage::open(&self.path, node(number)).unwrap()
    }

    pub(super) fn generations_dir(&self) -> PathBuf {
        self.path.with_extension("d")
    }

    pub(super) fn text(&self) -> String {
        fs::read_to_string(&self.path).unwrap()
    }

    pub(super) fn file(&self) -> VnnMap {
        VnnMap::parse(self.text().as_bytes()).unwrap()
    }

    pub(super) fn edit(&self, from: &str, to: &str) {
        assert!(self.text().contains(from));
        fs::write(&self.path, self.text().replace(from, to)).unwrap();
    }
}

pub(super) fn node(number: u8) -> NodeId {
    NodeId::new(number).unwrap()
}

pub(super) fn nodes(numbers: &[u8]) -> Nodes {
    numbers.iter().map(|&n| (node(n), format!("192.0.2.{}", n + 1).parse().unwrap())).collect()
}

/// A generation after `base`, with `member` alone in it.
pub(super) fn successor(base: &VnnMap, member: NodeId) -> VnnMap {
    let members = vec![(Peer { node: member, incarnation: Incarnation(7) }, false)];
    let roster = base.roster.successor(members, fastrand::u64(..), "a test".into()).unwrap();
    VnnMap { nodes: base.nodes.clone(), roster }
}

/// Publishes the next generation, with `change` made to its nodes. A stalled publisher's claim may
/// be completed first.
pub(super) fn advance_with(storage: &mut Storage, change: impl Fn(&mut Nodes)) -> VnnMap {
    let mut attempt = || {
        let base = storage.read().unwrap().map;
        let mut next = successor(&base, storage.me);
        change(&mut next.nodes);
        matches!(storage.publish(&base.roster, &next).unwrap(), Published::Won).then_some(next)
    };
    attempt().or_else(attempt).unwrap()
}

pub(super) fn advance(storage: &mut Storage) -> VnnMap {
    advance_with(storage, |_| ())
}

#[track_caller]
pub(super) fn assert_says(error: impl ToString, words: &[&str]) {
    let message = error.to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}
