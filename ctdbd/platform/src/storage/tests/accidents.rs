//! Files are deleted, replaced or out of reach while the cluster runs.

use std::os::unix::fs::{MetadataExt, PermissionsExt};

use nix::errno::Errno;

use super::*;

/// A site at generation 2, with the daemon of its only member.
fn running() -> (Site, Storage, VnnMap) {
    let site = Site::new();
    let mut zero = site.open(0);
    advance(&mut zero);
    let map = advance(&mut zero);
    (site, zero, map)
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
fn the_claims_decide_when_the_file_is_deleted_or_replaced() {
    let accidents: [fn(&Site); 3] = [
        |_| (),
        |site| Storage::create(&site.path, &nodes(&[0, 1, 2])).unwrap(),
        |site| _ = fs::copy(site.claims().join("generation-1"), &site.path).unwrap(),
    ];
    for accident in accidents {
        let (site, mut zero, map) = running();
        fs::remove_file(&site.path).unwrap();
        accident(&site);
        assert_eq!(read_map(&site.path).unwrap().map, map);
        let snapshot = site.open(1).read().unwrap();
        assert_eq!((snapshot.map, snapshot.running), (map, NodeSet::only(node(0))));
        assert_eq!(advance(&mut zero), site.file());
    }
}

#[test]
fn without_its_claims_a_used_map_starts_no_second_cluster() {
    let (site, mut zero, _) = running();
    fs::remove_dir_all(site.claims()).unwrap();
    assert_says(Storage::open(&site.path, node(1)).unwrap_err(), &["vnnmap.d", "stop every"]);
    assert!(matches!(zero.read(), Err(StorageError::Io { .. })));
}

#[test]
fn another_cluster_in_the_same_place_is_noticed_whatever_its_generation() {
    let (site, mut zero, map) = running();
    fs::remove_dir_all(site.claims()).unwrap();
    fs::remove_file(&site.path).unwrap();
    Storage::create(&site.path, &map.nodes).unwrap();
    let mut one = site.open(1);
    for _ in 0..4 {
        assert_replaced(&mut zero, &map);
        advance(&mut one);
    }
}

#[test]
fn an_older_copy_of_the_claims_is_noticed() {
    let (site, mut zero, _) = running();
    let backup = site.root.path().join("backup");
    copy_dir(&site.claims(), &backup);
    let map = advance(&mut zero);
    fs::remove_dir_all(site.claims()).unwrap();
    fs::rename(backup, site.claims()).unwrap();
    assert_replaced(&mut zero, &map);
    assert!(matches!(Storage::open(&site.path, node(1)), Err(StorageError::Incomplete(_))));
}

#[test]
fn a_deleted_claim_is_noticed() {
    let (site, mut zero, map) = running();
    fs::remove_file(site.claims().join("generation-2")).unwrap();
    assert_replaced(&mut zero, &map);
}

#[test]
fn finding_no_claims_after_some_were_pruned_is_not_generation_zero() {
    let (site, mut zero, _) = running();
    (0..claims::KEPT).for_each(|_| drop(advance(&mut zero)));
    for generation in 3..3 + claims::KEPT {
        fs::remove_file(zero.claims.path(generation)).unwrap();
    }
    assert!(matches!(read_map(&site.path), Err(StorageError::Incomplete(_))));
}

#[test]
fn a_base_from_other_storage_is_refused() {
    let ((_site, mut zero, ours), (_other_site, _, foreign)) = (running(), running());
    for base in [successor(&foreign, node(0)), foreign] {
        let outcome = zero.publish(&base.roster, &successor(&base, node(0)));
        assert!(matches!(outcome, Err(StorageError::Replaced { .. })));
    }
    assert_eq!(zero.read().unwrap().map, ours);
}

#[test]
fn the_lock_is_taken_again_in_a_faithful_copy() {
    let (site, mut zero, map) = running();
    let old = site.root.path().join("old");
    fs::rename(site.claims(), &old).unwrap();
    copy_dir(&old, &site.claims());
    assert_eq!(zero.read().unwrap().map, map);
    assert_eq!(read_map(&site.path).unwrap().running, NodeSet::only(node(0)));
}

#[test]
fn deleting_a_lock_file_does_not_make_its_member_look_dead() {
    let (site, mut zero, _) = running();
    fs::remove_file(site.claims().join("node-0")).unwrap();
    assert_eq!(site.open(1).read().unwrap().running, NodeSet::only(node(0)));
    let _twin = site.open(0);
    assert!(matches!(zero.read(), Err(StorageError::AlreadyRunning { .. })));
}

#[test]
fn missing_storage_is_an_error_until_it_is_back() {
    let (site, mut zero, map) = running();
    let (shared, away) = (site.path.parent().unwrap(), site.root.path().join("away"));
    fs::rename(shared, &away).unwrap();
    for error in [
        zero.read().unwrap_err(),
        zero.publish(&map.roster, &successor(&map, node(0))).unwrap_err(),
        Storage::open(&site.path, node(1)).unwrap_err(),
        Storage::create(&site.path, &map.nodes).unwrap_err(),
        read_map(&site.path).unwrap_err(),
    ] {
        assert_says(error, &["shared", "No such file", "is mounted"]);
    }
    fs::rename(away, shared).unwrap();
    assert_eq!(advance(&mut zero).roster.generation, 3);
}

#[test]
fn read_only_storage_can_be_read_and_says_why_it_cannot_be_written() {
    let (site, mut zero, map) = running();
    let chmod = |path: &Path, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode));
    chmod(site.root.path(), 0o755).unwrap();
    chmod(&site.claims(), 0o555).unwrap();
    // Root ignores modes. This takes that power from the one thread, and does nothing for others.
    let user = nix::unistd::setfsuid(65534.into());
    let read = zero.read();
    let published = zero.publish(&map.roster, &successor(&map, node(0)));
    let opened = Storage::open(&site.path, node(1));
    nix::unistd::setfsuid(user);
    chmod(&site.claims(), 0o755).unwrap();

    assert_eq!(read.unwrap().map, map);
    let mounted_read_only = StorageError::io("create", &site.claims(), Errno::EROFS);
    for error in [published.unwrap_err(), opened.unwrap_err(), mounted_read_only] {
        assert_says(error, &["vnnmap.d", "writable"]);
    }
}

#[test]
fn a_directory_that_is_missing_or_another_is_not_one_without_marks() {
    let (site, zero, _) = running();
    let (old, away) = (site.root.path().join("old"), site.root.path().join("away"));
    let marks = Marks { names: vec![ctdb_protocol::DbId(7)], ..Marks::default() };
    copy_dir(&site.claims(), &old);
    zero.mark(&marks).unwrap();
    fs::rename(site.claims(), &away).unwrap();
    let accidents: [&dyn Fn(); 3] =
        [&|| (), &|| fs::create_dir(site.claims()).unwrap(), &|| copy_dir(&old, &site.claims())];
    for accident in accidents {
        accident();
        assert_says(zero.marks().unwrap_err(), &["node-0", "is mounted"]);
        assert!(zero.mark(&marks).is_err());
        fs::remove_dir_all(site.claims()).ok();
    }
    fs::rename(away, site.claims()).unwrap();
    assert_eq!(zero.marks().unwrap(), marks);
}

#[test]
fn a_fresh_start_keeps_the_marks_and_goes_above_every_trace_of_a_generation() {
    use ctdb_protocol::persistent::{Forced, ROUND_BITS};
    let (site, zero, map) = running();
    let forced = vec![Forced { term: 5_000_000 << ROUND_BITS, node: node(0), ledger: 1 }];
    let kept = Marks { forced, ..Marks::default() };
    zero.mark(&kept).unwrap();
    assert_says(start_afresh(&site.path).unwrap_err(), &["node 0", "stop every"]);
    drop(zero);
    let goes_above = |last: u64| {
        assert!(start_afresh(&site.path).unwrap() > last);
        let mut one = site.open(1);
        let next = advance(&mut one);
        assert!(next.roster.generation > last && next.nodes == map.nodes && next == site.file());
        (one, next.roster.generation)
    };

    fs::write(site.claims().join("generation-2"), "damaged").unwrap();
    let (one, _) = goes_above(5_000_000);
    one.mark(&Marks { rewound: Some(9_000_000), ..Marks::default() }).unwrap();
    drop(one);
    let (one, last) = goes_above(9_000_000);
    assert_eq!(one.marks().unwrap(), kept);
    drop(one);
    fs::remove_dir_all(site.claims()).unwrap();
    goes_above(last);
}

#[test]
fn what_a_fresh_start_makes_belongs_to_the_owner_of_the_map() {
    let site = Site::new();
    // Only root can give the map away. For others, this tests the modes alone.
    std::os::unix::fs::chown(&site.path, Some(65534), Some(65534)).ok();
    fs::set_permissions(&site.path, fs::Permissions::from_mode(0o660)).unwrap();
    let access = |path: &Path| {
        let found = path.metadata().unwrap();
        (found.uid(), found.gid(), found.mode() & 0o777)
    };
    let (user, group, _) = access(&site.path);
    let claim = format!("generation-{}", start_afresh(&site.path).unwrap());
    assert_eq!(access(&site.claims()), (user, group, 0o770));
    for file in [site.claims().join(claim), site.claims().join("pruned"), site.path.clone()] {
        assert_eq!(access(&file), (user, group, 0o660), "{file:?}");
    }
}
