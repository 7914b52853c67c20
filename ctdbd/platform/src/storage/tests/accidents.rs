//! Files are deleted, replaced or out of reach while the cluster runs.

use std::os::unix::fs::{MetadataExt, PermissionsExt};

use nix::errno::Errno;

use super::fixture::*;
use crate::storage::fresh_start::start_afresh;
use crate::storage::markers::Markers;

/// A map at generation 2, with the daemon of its only member.
fn running() -> (SharedDir, Storage, VnnMap) {
    let shared = SharedDir::new();
    let mut zero = shared.open(0);
    advance(&mut zero);
    let map = advance(&mut zero);
    (shared, zero, map)
}

fn copy_dir(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for name in files::list(from).unwrap() {
        fs::copy(from.join(&name), to.join(&name)).unwrap();
    }
}

#[track_caller]
fn assert_replaced(storage: &mut Storage, base: &VnnMap) {
    assert!(matches!(storage.read(), Err(StorageError::Replaced { .. })));
    let outcome = storage.publish(&base.roster, &successor(base, node(0)));
    assert!(matches!(outcome, Err(StorageError::Replaced { .. })), "{outcome:?}");
}

#[test]
fn the_generation_files_decide_when_the_file_is_deleted_or_replaced() {
    let accidents: [fn(&SharedDir); 3] = [
        |_| (),
        |shared| Storage::create(&shared.path, &nodes(&[0, 1, 2])).unwrap(),
        |shared| _ = fs::copy(shared.generations_dir().join("generation-1"), &shared.path).unwrap(),
    ];
    for accident in accidents {
        let (shared, mut zero, map) = running();
        fs::remove_file(&shared.path).unwrap();
        accident(&shared);
        assert_eq!(read_map(&shared.path).unwrap().map, map);
        let snapshot = shared.open(1).read().unwrap();
        assert_eq!((snapshot.map, snapshot.running), (map, NodeSet::only(node(0))));
        assert_eq!(advance(&mut zero), shared.file());
    }
}

#[test]
fn without_its_generation_files_a_used_map_starts_no_second_cluster() {
    let (shared, mut zero, _) = running();
    fs::remove_dir_all(shared.generations_dir()).unwrap();
    assert_says(Storage::open(&shared.path, node(1)).unwrap_err(), &["vnnmap.d", "stop every"]);
    assert!(matches!(zero.read(), Err(StorageError::Io { .. })));
}

#[test]
fn another_cluster_in_the_same_place_is_noticed_whatever_its_generation() {
    let (shared, mut zero, map) = running();
    fs::remove_dir_all(shared.generations_dir()).unwrap();
    fs::remove_file(&shared.path).unwrap();
    Storage::create(&shared.path, &map.nodes).unwrap();
    let mut one = shared.open(1);
    for _ in 0..4 {
        assert_replaced(&mut zero, &map);
        advance(&mut one);
    }
}

#[test]
fn an_older_copy_of_the_generation_files_is_noticed() {
    let (shared, mut zero, _) = running();
    let backup = shared.root.path().join("backup");
    copy_dir(&shared.generations_dir(), &backup);
    let map = advance(&mut zero);
    fs::remove_dir_all(shared.generations_dir()).unwrap();
    fs::rename(backup, shared.generations_dir()).unwrap();
    assert_replaced(&mut zero, &map);
    assert!(matches!(Storage::open(&shared.path, node(1)), Err(StorageError::Incomplete(_))));
}

#[test]
fn a_deleted_generation_file_is_noticed() {
    let (shared, mut zero, map) = running();
    fs::remove_file(shared.generations_dir().join("generation-2")).unwrap();
    assert_replaced(&mut zero, &map);
}

#[test]
fn finding_no_generation_files_after_some_were_pruned_is_not_generation_zero() {
    let (shared, mut zero, _) = running();
    (0..generations::KEPT).for_each(|_| drop(advance(&mut zero)));
    for generation in 3..3 + generations::KEPT {
        fs::remove_file(shared.generations_dir().join(format!("generation-{generation}"))).unwrap();
    }
    assert!(matches!(read_map(&shared.path), Err(StorageError::Incomplete(_))));
}

#[test]
fn a_base_from_other_storage_is_refused() {
    let ((_shared, mut zero, ours), (_other_shared, _, foreign)) = (running(), running());
    for base in [successor(&foreign, node(0)), foreign] {
        let outcome = zero.publish(&base.roster, &successor(&base, node(0)));
        assert!(matches!(outcome, Err(StorageError::Replaced { .. })));
    }
    assert_eq!(zero.read().unwrap().map, ours);
}

#[test]
fn the_lock_is_taken_again_in_a_faithful_copy() {
    let (shared, mut zero, map) = running();
    let old = shared.root.path().join("old");
    fs::rename(shared.generations_dir(), &old).unwrap();
    copy_dir(&old, &shared.generations_dir());
    assert_eq!(zero.read().unwrap().map, map);
    assert_eq!(read_map(&shared.path).unwrap().running, NodeSet::only(node(0)));
}

#[test]
fn deleting_a_lock_file_does_not_make_its_member_look_dead() {
    let (shared, mut zero, _) = running();
    fs::remove_file(shared.generations_dir().join("node-0")).unwrap();
    assert_eq!(shared.open(1).read().unwrap().running, NodeSet::only(node(0)));
    // Whoever has the lock now, the daemon that lost it goes on.
    let _twin = shared.open(0);
    advance(&mut zero);
}

#[test]
fn missing_storage_is_an_error_until_it_is_back() {
    let (shared, mut zero, map) = running();
    let (mount, away) = (shared.path.parent().unwrap(), shared.root.path().join("away"));
    fs::rename(mount, &away).unwrap();
    for error in [
        zero.read().unwrap_err(),
        zero.publish(&map.roster, &successor(&map, node(0))).unwrap_err(),
        Storage::open(&shared.path, node(1)).unwrap_err(),
        Storage::create(&shared.path, &map.nodes).unwrap_err(),
        read_map(&shared.path).unwrap_err(),
    ] {
        assert_says(error, &["shared", "No such file", "is mounted"]);
    }
    fs::rename(away, mount).unwrap();
    assert_eq!(advance(&mut zero).roster.generation, 3);
}

#[test]
fn read_only_storage_can_be_read_and_says_why_it_cannot_be_written() {
    let (shared, mut zero, map) = running();
    let chmod = |path: &Path, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode));
    chmod(shared.root.path(), 0o755).unwrap();
    chmod(&shared.generations_dir(), 0o555).unwrap();
    // Root ignores modes. `setfsuid` takes that power from this thread, and fails for other users.
    let user = nix::unistd::setfsuid(65534.into());
    let read = zero.read();
    let published = zero.publish(&map.roster, &successor(&map, node(0)));
    let opened = Storage::open(&shared.path, node(1));
    nix::unistd::setfsuid(user);
    chmod(&shared.generations_dir(), 0o755).unwrap();

    assert_eq!(read.unwrap().map, map);
    let mounted_read_only = StorageError::io("create", &shared.generations_dir(), Errno::EROFS);
    for error in [published.unwrap_err(), opened.unwrap_err(), mounted_read_only] {
        assert_says(error, &["vnnmap.d", "writable"]);
    }
}

#[test]
fn a_directory_that_is_missing_or_another_is_not_one_without_markers() {
    let (shared, zero, _) = running();
    let (old, away) = (shared.root.path().join("old"), shared.root.path().join("away"));
    let markers = Markers { names: vec![ctdb_protocol::DbId(7)], ..Markers::default() };
    copy_dir(&shared.generations_dir(), &old);
    zero.add_markers(&markers).unwrap();
    fs::rename(shared.generations_dir(), &away).unwrap();
    let accidents: [&dyn Fn(); 3] =
        [&|| (), &|| fs::create_dir(shared.generations_dir()).unwrap(), &|| {
            copy_dir(&old, &shared.generations_dir())
        }];
    for accident in accidents {
        accident();
        assert_says(zero.markers().unwrap_err(), &["node-0", "is mounted"]);
        assert!(zero.add_markers(&markers).is_err());
        fs::remove_dir_all(shared.generations_dir()).ok();
    }
    fs::rename(away, shared.generations_dir()).unwrap();
    assert_eq!(zero.markers().unwrap(), markers);
}

#[test]
fn a_fresh_start_keeps_the_markers_and_goes_above_every_trace_of_a_generation() {
    use ctdb_protocol::persistent::{Forced, TermNumber};
    let (shared, zero, map) = running();
    let forced = vec![Forced {
        term: TermNumber::first_in(ctdb_protocol::Generation(5_000_000)).0,
        node: node(0),
        ledger: 1,
    }];
    let kept = Markers { forced, ..Markers::default() };
    zero.add_markers(&kept).unwrap();
    assert_says(start_afresh(&shared.path).unwrap_err(), &["node 0", "stop every"]);
    drop(zero);
    let goes_above = |last: u64| {
        assert!(start_afresh(&shared.path).unwrap() > last);
        let mut one = shared.open(1);
        let next = advance(&mut one);
        assert!(next.roster.generation > last && next.nodes == map.nodes && next == shared.file());
        (one, next.roster.generation)
    };

    fs::write(shared.generations_dir().join("generation-2"), "damaged").unwrap();
    let (one, _) = goes_above(5_000_000);
    one.add_markers(&Markers { rewound: Some(9_000_000), ..Markers::default() }).unwrap();
    drop(one);
    let (one, last) = goes_above(9_000_000);
    assert_eq!(one.markers().unwrap(), kept);
    drop(one);
    fs::remove_dir_all(shared.generations_dir()).unwrap();
    goes_above(last);
}

#[test]
fn what_a_fresh_start_makes_belongs_to_the_owner_of_the_map() {
    let shared = SharedDir::new();
    // Only root can give the map away. For others, this tests the modes alone.
    std::os::unix::fs::chown(&shared.path, Some(65534), Some(65534)).ok();
    fs::set_permissions(&shared.path, fs::Permissions::from_mode(0o660)).unwrap();
    let access = |path: &Path| {
        let found = path.metadata().unwrap();
        (found.uid(), found.gid(), found.mode() & 0o777)
    };
    let (user, group, _) = access(&shared.path);
    let newest = format!("generation-{}", start_afresh(&shared.path).unwrap());
    assert_eq!(access(&shared.generations_dir()), (user, group, 0o770));
    for file in [
        shared.generations_dir().join(newest),
        shared.generations_dir().join("pruned"),
        shared.path.clone(),
    ] {
        assert_eq!(access(&file), (user, group, 0o660), "{file:?}");
    }
}
