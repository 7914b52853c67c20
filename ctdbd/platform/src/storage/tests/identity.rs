//! The cluster's identity, in the map file and beside it.

use ctdb_protocol::vnnmap::ClusterId;

use super::fixture::*;
use crate::storage::{Identity, start_afresh};

const OURS: ClusterId = ClusterId::from_bytes([1; 8]);
const THEIRS: ClusterId = ClusterId::from_bytes([2; 8]);

fn identity(shared: &SharedDir) -> Identity {
    Identity::read(&shared.path, node(0)).unwrap()
}

/// A map of format 1, on which a daemon has recorded [`OURS`] and published a generation.
fn migrated() -> (SharedDir, Storage) {
    let shared = SharedDir::new();
    let mut storage = shared.open(0);
    let (first, second) = (identity(&shared), identity(&shared));
    assert_eq!(first.cluster, None);
    assert_eq!(first.establish(OURS).unwrap(), OURS);
    assert_eq!(second.establish(THEIRS).unwrap(), OURS);
    advance(&mut storage);
    (shared, storage)
}

#[test]
fn the_identity_outlasts_the_loss_of_either_place_that_has_it() {
    let (shared, mut storage) = migrated();
    fs::remove_file(&shared.path).unwrap();
    Storage::create_for(&shared.path, &nodes(&[0, 1, 2]), Some(THEIRS)).unwrap();
    assert!(shared.text().starts_with(&format!("#: cluster {OURS}\n")));
    shared.edit("#: cluster", "# cluster");
    advance(&mut storage);
    drop(storage);
    fs::remove_dir_all(shared.generations_dir()).unwrap();
    start_afresh(&shared.path).unwrap();
    assert_eq!(identity(&shared).cluster, Some(OURS));
}

#[test]
fn another_cluster_s_map_file_is_no_edit_and_keeps_no_daemon_from_starting() {
    let (shared, storage) = migrated();
    drop(storage);
    let foreign = THEIRS.label_map("vnnmap 1\nnode 7 198.51.100.1\ngeneration 99 1\nend\n");
    fs::write(&shared.path, &foreign).unwrap();
    assert_says(start_afresh(&shared.path).unwrap_err(), &["the map of another cluster"]);
    let mut storage = shared.open(0);
    assert_says(storage.read().unwrap().edited.unwrap_err(), &["the map of another cluster"]);
    advance(&mut storage);
    assert_eq!((shared.text(), identity(&shared).cluster), (foreign, Some(OURS)));

    fs::remove_file(&shared.path).unwrap();
    assert_eq!(advance(&mut storage).nodes, nodes(&[0, 1, 2]));
    assert_eq!(ClusterId::in_map(shared.text().as_bytes()), Some(OURS));
}

#[test]
fn a_damaged_record_of_the_identity_names_its_remedy() {
    let (shared, _storage) = migrated();
    let file = shared.generations_dir().join("cluster");
    fs::write(&file, "01").unwrap();
    assert_says(Identity::read(&shared.path, node(0)).unwrap_err(), &["damaged", "remove it"]);
    fs::remove_file(file).unwrap();
    assert_eq!(identity(&shared).cluster, Some(OURS));
}
