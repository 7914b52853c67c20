//! Who may use an LTDB, and for how long.

use std::fs;
use std::ops::ControlFlow;
use std::os::unix::fs::{MetadataExt, symlink};

use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, ConditionId, Rsn};
use ltdb::shared::{Bypass, CLIENT_SLOTS, Error, Geometry, SharedStore, now};
use ltdb::{Cursor, Store, View};
use tempfile::TempDir;

use crate::fixture::{Client, Ltdb, ONE_SHARD, view};

const LOCK: Op<&[u8]> = Op::FetchLocked { lock_ms: u32::MAX, after: None };
const REMOVE: Op<&[u8]> = Op::Remove { condition: ConditionId::UNIQUE, data: b"p", piece: None };

fn append(checked_at: Option<Rsn>) -> Op<&'static [u8]> {
    Op::Append { condition: ConditionId::UNIQUE, data: b"p", checked_at }
}

#[test]
fn the_files_are_closed_to_all_but_the_owner_and_the_group() {
    let home = TempDir::new().unwrap();
    let (dir, gid) = (home.path().join("ltdb"), nix::unistd::getegid().as_raw());
    for (group, dir_mode, file_mode) in [(None, 0o700, 0o600), (Some(gid), 0o770, 0o660)] {
        let _store = SharedStore::create(&dir, ONE_SHARD, group).unwrap();
        assert_eq!(fs::metadata(&dir).unwrap().mode() & 0o7777, dir_mode);
        let files = fs::read_dir(&dir).unwrap().map(|file| file.unwrap().metadata().unwrap());
        assert_eq!(files.map(|file| file.mode() & 0o7777).collect::<Vec<_>>(), [file_mode; 3]);
    }
}

#[test]
fn an_existing_directory_or_link_is_refused_and_left_alone() {
    let home = TempDir::new().unwrap();
    let (dir, link) = (home.path().join("dir"), home.path().join("link"));
    fs::create_dir(&dir).unwrap();
    symlink(&dir, &link).unwrap();
    for path in [&dir, &link] {
        let error = SharedStore::create(path, ONE_SHARD, None).unwrap_err().to_string();
        assert!(error.contains(path.to_str().unwrap()) && error.contains("exists"), "{error}");
        assert_eq!(fs::read_dir(path).unwrap().count(), 0);
    }
}

#[test]
fn a_geometry_out_of_range_is_refused() {
    let home = TempDir::new().unwrap();
    for (shards, shard_bytes) in
        [(0, 1 << 20), (3, 1 << 20), (512, 1 << 20), (1, 1), (1, usize::MAX)]
    {
        let made =
            SharedStore::create(&home.path().join("x"), Geometry { shards, shard_bytes }, None);
        assert!(matches!(made, Err(Error::Geometry(_))));
    }
}

#[test]
fn another_layout_is_refused() {
    let home = TempDir::new().unwrap();
    let size = fs::metadata(Ltdb::new(ONE_SHARD).dir.join("node")).unwrap().len() as usize;
    for len in [0, 100, size] {
        fs::write(home.path().join("node"), vec![1; len]).unwrap();
        assert!(matches!(Bypass::open(home.path(), 0, ClientId(1)), Err(Error::Layout(_))));
    }
}

#[test]
fn the_bypass_ends_with_the_lease_and_with_the_store() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let (client, dir) = (ltdb.client(), ltdb.dir.clone());
    assert!(client.put(b"k", b"v"));
    let lapsed = View { lease: now(), floor: Rsn(9), ..view() };
    ltdb.store.show(lapsed);
    assert_eq!((client.bypass.view(), client.get(b"k")), (lapsed, None));
    ltdb.store.show(view());
    assert!(client.get(b"k").is_some());
    drop(ltdb.store);
    assert_eq!((client.bypass.view(), client.get(b"k")), (View::default(), None));
    assert!(!dir.exists());
}

#[test]
fn a_dismissal_counts_the_locks_and_pieces_that_are_left() {
    let checked = |rsn| append(Some(Rsn(rsn)));
    let cases: [(&[Op<&[u8]>], i64); 9] = [
        (&[LOCK], 1),
        (&[LOCK, LOCK], 1),
        (&[LOCK, Op::Unlock, Op::Unlock], 0),
        (&[LOCK, Op::StoreUnlock { value: None }], 0),
        (&[append(None), append(None)], 1),
        (&[append(None), REMOVE, REMOVE], 0),
        (&[append(None), LOCK, REMOVE], 1),
        (&[LOCK, checked(0)], 1),
        (&[LOCK, checked(5)], 0),
    ];
    for (ops, left) in cases {
        let mut ltdb = Ltdb::new(ONE_SHARD);
        let client = ltdb.client();
        assert!(ops.iter().all(|&op| client.run(b"k", op, |_| ()).is_some()));
        assert_eq!(ltdb.store.dismiss(client.id), left, "after {ops:?}");
    }
}

#[test]
fn a_client_that_is_dismissed_in_mid_operation_takes_nothing() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let client = ltdb.client();
    assert_eq!(client.run(b"k", LOCK, |_| assert_eq!(ltdb.store.dismiss(client.id), 0)), None);
    assert!(ltdb.client().succeeds(b"k", LOCK));
}

#[test]
fn a_dismissed_client_cannot_use_its_client_slot_when_another_has_it() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let (id, slot) = ltdb.assign_slot();
    let old = Client { id, bypass: Bypass::open(&ltdb.dir, slot, id).unwrap() };
    (1..CLIENT_SLOTS).for_each(|_| _ = ltdb.assign_slot());
    assert_eq!(ltdb.store.assign_client_slot(ClientId(1 << 40)), None);
    assert!(old.succeeds(b"old", LOCK));

    let mut new = None;
    old.run(b"old", Op::Unlock, |_| {
        assert_eq!(ltdb.store.dismiss(id), 1);
        new = Some(ltdb.client());
    });
    let new = new.unwrap();
    assert!(new.succeeds(b"new", LOCK));
    assert_eq!(old.run(b"old", LOCK, |_| ()), None);
    assert!(matches!(Bypass::open(&ltdb.dir, slot, id), Err(Error::Seat(_))));
    assert_eq!(ltdb.store.dismiss(new.id), 1);
}

#[test]
fn any_bytes_from_a_client_are_a_valid_cursor() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    ltdb.put(b"k", b"v");
    ltdb.enter(0);
    for (byte, len, expected) in [(0, 1, 1), (0, 512, 1), (0, 70_000, 1), (255, 70_000, 0)] {
        let (mut cursor, mut seen) = (Cursor::from(vec![byte; len]), 0);
        assert!(ltdb.store.scan(&mut cursor, |_, _| {
            seen += 1;
            ControlFlow::Continue(())
        }));
        assert_eq!(seen, expected);
    }
}

#[test]
fn a_client_slot_out_of_range_is_refused() {
    let ltdb = Ltdb::new(ONE_SHARD);
    assert!(matches!(Bypass::open(&ltdb.dir, u32::MAX, ClientId(1)), Err(Error::Seat(_))));
}
