//! The care that CephFS needs, tried on a local directory.

use std::time::{Duration, Instant};

use super::fixture::*;
use crate::storage::cephfs::{Losses, Recall};

#[test]
fn the_map_file_is_left_alone_while_a_lost_host_may_have_it_cached() {
    let shared = SharedDir::new();
    advance(&mut shared.open(1));
    let mut storage = shared.open(0);
    assert!(storage.recall.is_none());
    storage.recall = Some(Recall::new(&shared.generations_dir(), node(0)));
    let without = advance(&mut storage);
    storage.visit(|_| ());
    assert_eq!(shared.file().roster.generation, 1);

    let members = [0, 1].map(|n| (Peer { node: node(n), incarnation: Incarnation(8) }, false));
    let roster = without.roster.successor(members.into(), 1, "node 1 joined".into()).unwrap();
    assert!(storage.propose(&without.roster, &VnnMap { roster, ..without.clone() }).unwrap());
    assert_eq!(shared.file().roster.generation, 3);
}

#[test]
fn a_visit_changes_the_directory_and_leaves_nothing_in_it() {
    let shared = SharedDir::new();
    let (mut storage, dir) = (shared.open(0), shared.generations_dir());
    storage.recall = Some(Recall::new(&dir, node(0)));
    storage.start_threads().unwrap();
    let names = files::list(&dir).unwrap();
    fs::File::open(&dir).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    storage.visit(|_| ());
    assert!(dir.metadata().unwrap().modified().unwrap() > std::time::UNIX_EPOCH);
    assert_eq!(files::list(&dir).unwrap(), names);
}

#[test]
fn a_loss_is_forgotten_once_the_server_has_given_up_on_the_host() {
    let (mut losses, start) = (Losses::default(), Instant::now());
    losses.update([0, 1].map(node).into_iter().collect(), start);
    for (seconds, is_recent) in [(0, true), (65, true), (70, false)] {
        losses.update(NodeSet::only(node(0)), start + Duration::from_secs(seconds));
        assert_eq!(losses.are_recent(), is_recent);
    }
}
