//! Whole files without mutexes, which `ctdb samba import` reads and `ctdb samba export` writes.

use std::fs;
use std::path::Path;

use ltdb::tdb::plain::{self, Records};
use nix::sys::stat::Mode;
use proptest::collection::vec;
use proptest::prelude::*;
use tempfile::TempDir;

use super::fixture::{Shared, apply, cases, change};
use super::libtdb::{self, Call, Libtdb, assert_tdbtool_accepts};

const NO_SYNC: u32 = 0x40;
const JENKINS: u32 = 0x800;

fn home() -> TempDir {
    TempDir::new_in("/dev/shm").unwrap()
}

#[track_caller]
fn assert_refused(path: &Path, cause: &str) {
    let error = plain::read(path).unwrap_err().to_string();
    assert!(error.contains(cause), "{error}");
}

#[test]
fn each_side_reads_the_files_of_the_other() {
    if libtdb::is_missing() {
        return;
    }
    let batches = vec((any::<bool>(), vec(change(), 0..30)), 0..5);
    proptest!(cases(24), |(is_ours: bool, is_jenkins: bool, batches in batches)| {
        let (home, mut model) = (home(), Records::new());
        let path = home.path().join("test.tdb");
        if is_ours {
            batches.iter().flat_map(|it| it.1.clone()).rev().for_each(|it| apply(&mut model, it));
            fs::write(&path, plain::encode(&model)?)?;
            assert_tdbtool_accepts(&path, model.len());
        }
        let mut theirs = Libtdb::open(&path, NO_SYNC | if is_jenkins { JENKINS } else { 0 });
        prop_assert!(theirs.checked_records() == model);
        for (is_transaction, changes) in batches {
            // A record that is deleted under a traversal stays in its chain.
            let calls = [Call::Begin, Call::Commit].map(|it| is_transaction.then_some(it));
            theirs.ask(calls[0].unwrap_or(Call::FirstKey), &[]);
            for change in changes {
                theirs.set(&change.0, change.1.as_deref());
                apply(&mut model, change);
            }
            calls[1].into_iter().for_each(|commit| theirs.must(commit, &[]));
            prop_assert!(plain::read(&path)? == model);
            prop_assert!(theirs.checked_records() == model);
        }
    });
}

#[test]
fn damage_gives_an_error_or_leaves_every_key() {
    if libtdb::is_missing() {
        return;
    }
    let home = home();
    let [path, copy] = ["test.tdb", "copy.tdb"].map(|name| home.path().join(name));
    let mut theirs = Libtdb::open(&path, NO_SYNC);
    (0..20).for_each(|key| theirs.set(&[key; 3], Some(&[key; 9])));
    (0..5).for_each(|key| theirs.set(&[3 * key; 3], None));
    let (keys, sound) = (theirs.checked_records().into_keys(), fs::read(&path).unwrap());
    let keys = Vec::from_iter(keys);
    // libtdb fills a file from its end, so nothing but free space lies between these parts.
    for offset in (0..240).chain(sound.len() - 1000..sound.len()) {
        let changed = |byte| [&sound[..offset], &[byte], &sound[offset + 1..]].concat();
        for bytes in [changed(0), changed(sound[offset] ^ 0x84), sound[..offset].into()] {
            fs::write(&copy, bytes).unwrap();
            if let Ok(records) = plain::read(&copy) {
                assert!(records.keys().eq(&keys), "damage at {offset}");
            }
        }
    }
}

#[test]
fn a_file_in_the_middle_of_a_transaction_is_refused_until_libtdb_has_undone_that() {
    if libtdb::is_missing() {
        return;
    }
    let home = home();
    let path = home.path().join("test.tdb");
    let mut theirs = Libtdb::open(&path, 0);
    theirs.set(b"key", Some(b"old"));
    theirs.must(Call::Begin, &[]);
    theirs.set(b"key", Some(b"new"));
    theirs.must(Call::Prepare, &[]);
    assert_refused(&path, "another program is writing");
    drop(theirs);
    assert_refused(&path, "unfinished transaction");
    std::process::Command::new("tdbtool").arg(&path).arg("check").output().unwrap();
    assert_eq!(plain::read(&path).unwrap(), [(b"key".into(), b"old".into())].into());
}

#[test]
fn other_kinds_of_file_are_refused_for_what_they_are() {
    let home = home();
    let path = home.path().join("test.tdb");
    assert_refused(&path, "No such file");
    assert_refused(home.path(), "not a tdb file");
    assert_refused(Shared::new(1).tdb.path(), "mutexes");
    let mut swapped = plain::encode(&Records::new()).unwrap();
    swapped[32..36].reverse();
    for (bytes, cause) in [(&b""[..], "not a tdb file"), (&swapped, "byte order")] {
        fs::write(&path, bytes).unwrap();
        assert_refused(&path, cause);
    }
    fs::remove_file(&path).unwrap();
    nix::unistd::mkfifo(&path, Mode::S_IRWXU).unwrap();
    assert_refused(&path, "not a tdb file");
}
