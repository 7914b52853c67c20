//! Running out of room, and getting it back.

use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::{env, fs};

use ctdb_protocol::ConditionId;
use ctdb_protocol::limits::MAX_RECORD;
use ctdb_protocol::message::Op;
use ltdb::shared::Geometry;
use ltdb::{Change, Store};
use nix::sys::statvfs::statvfs;
use tempfile::TempDir;

use crate::fixture::{FETCH, Ltdb, ONE_SHARD};

fn name(number: u32) -> [u8; 4] {
    number.wrapping_mul(0x9e37_79b9).to_be_bytes()
}

/// Fills the store from both sides, overfills it, and empties half of it.
fn overfill_and_recover(ltdb: &mut Ltdb, value: &[u8]) {
    let client = ltdb.client();
    let fitted = (0..).take_while(|&n| client.put(&name(n), value)).count() as u32;
    assert!(fitted > 10);
    assert!(!ltdb.has_room(&name(fitted), value.len() + 100));
    let in_place = client.put(&name(0), value);
    assert_eq!(in_place, value.len() <= 8000, "only a change in place needs no room");

    let all = 0..fitted + fitted / 4;
    (fitted..all.end).for_each(|n| ltdb.put(&name(n), value));
    assert!(all.clone().all(|n| ltdb.get(&name(n)).unwrap() == value));

    all.clone().filter(|n| n % 2 == 1).for_each(|n| ltdb.apply(&name(n), Change::Remove));
    ltdb.finish_maintenance();
    assert!(all.clone().all(|n| client.get(&name(n)).as_deref() == (n % 2 == 0).then_some(value)));
    assert!(ltdb.has_room(&name(fitted), value.len()));
    assert!(client.put(&name(all.end), value));
}

/// Fills the store, empties it, and fills it again before it has had any maintenance.
fn refill_at_once(ltdb: &mut Ltdb, value: &[u8]) {
    let fill = |ltdb: &mut Ltdb, first: u32| {
        let mut next = first;
        while ltdb.has_room(&name(next), value.len()) {
            ltdb.put(&name(next), value);
            next += 1;
        }
        first..next
    };
    let old = fill(ltdb, 0);
    old.clone().for_each(|n| ltdb.apply(&name(n), Change::Remove));
    let mut new = fill(ltdb, old.end);
    assert!((old.len() / 3..=old.len()).contains(&new.len()), "{old:?}, and then {new:?}");
    assert!(ltdb.store.owes_room());

    // The bypass works only once all that was accepted has found room in the files.
    ltdb.finish_maintenance();
    let client = ltdb.client();
    assert!(new.all(|n| client.get(&name(n)).as_deref() == Some(value)));
}

#[test]
fn the_room_of_deleted_records_can_be_used_before_it_is_given_back() {
    for len in [100, 50_000] {
        refill_at_once(&mut Ltdb::new(Geometry { shards: 1, shard_bytes: 4 << 20 }), &vec![5; len]);
    }
}

#[test]
fn a_full_shard_refuses_clients_but_not_the_daemon_and_deleting_frees_room() {
    for len in [100, 50_000] {
        let mut ltdb = Ltdb::new(Geometry { shards: 1, shard_bytes: 4 << 20 });
        overfill_and_recover(&mut ltdb, &vec![5; len]);
    }
}

/// The test runs again in a user namespace, where it can mount a small ramdisk of its own.
#[test]
fn a_full_ramdisk_raises_no_signal_and_loses_nothing() {
    let Some(ramdisk) = env::var_os("LTDB_RAMDISK") else {
        let mount_point = TempDir::new().unwrap();
        let in_namespace = |then: &str| {
            let script = format!(r#"mount -t tmpfs -o size=8m none "$LTDB_RAMDISK" && {then}"#);
            let mut command = Command::new("unshare");
            command.args(["-Urm", "sh", "-c", &script]).arg(env::current_exe().unwrap());
            command.env("LTDB_RAMDISK", mount_point.path()).output()
        };
        if !in_namespace("true").is_ok_and(|probe| probe.status.success()) {
            return crate::prerequisite::cannot_run(
                "`unshare`, and permission to mount in a user namespace",
            );
        }
        let run = in_namespace(r#"exec "$0" --nocapture space::a_full_ramdisk"#).unwrap();
        let report = String::from_utf8_lossy(&run.stdout) + String::from_utf8_lossy(&run.stderr);
        return assert!(run.status.success() && report.contains("1 passed"), "{report}");
    };
    let geometry = Geometry { shards: 2, ..ONE_SHARD };
    for len in [100, 50_000] {
        overfill_and_recover(&mut Ltdb::under(ramdisk.as_ref(), geometry), &vec![5; len]);
        let many_shards = Geometry { shards: 8, ..geometry };
        refill_at_once(&mut Ltdb::under(ramdisk.as_ref(), many_shards), &vec![5; len]);
    }

    // A client is expelled while there is no room even for an empty copy.
    let mut ltdb = Ltdb::under(ramdisk.as_ref(), ONE_SHARD);
    assert!(ltdb.store.is_ramdisk());
    let (client, ballast) = (ltdb.client(), ltdb.dir.join("ballast"));
    assert!(client.put(b"k", b"old"));
    assert!(fs::write(&ballast, vec![0; 8 << 20]).is_err());
    assert_eq!(client.run(b"k", Op::Store { value: b"new" }, |_| ltdb.enter_by_expelling(0)), None);
    assert_eq!((ltdb.get(b"k").unwrap(), client.get(b"k")), (b"old".into(), None));
    fs::remove_file(ballast).unwrap();
    ltdb.finish_maintenance();
    assert_eq!(client.get(b"k").unwrap(), b"old");

    // Memory comes back although an idle client still maps the old file.
    let free = || statvfs(&*ramdisk).map(|fs| fs.blocks_free() * fs.block_size()).unwrap();
    assert!(client.put(b"big", &vec![0; 5 << 20]) && free() < 3 << 20);
    ltdb.apply(b"big", Change::Remove);
    ltdb.finish_maintenance();
    assert!(free() > 6 << 20);
}

#[test]
fn memory_falls_after_a_mass_deletion_and_clients_follow() {
    let mut ltdb = Ltdb::new(Geometry { shards: 2, ..ONE_SHARD });
    let client = ltdb.client();
    assert!((0..100_000).all(|n| client.put(&name(n), &[n as u8; 100])));
    let full = ltdb.store.usage();
    assert_eq!(ltdb.store.maintain(ltdb.time), None, "there is nothing to do yet");

    (10_000..100_000).for_each(|n| ltdb.apply(&name(n), Change::Remove));
    ltdb.finish_maintenance();
    let usage = ltdb.store.usage();
    let files = fs::read_dir(&ltdb.dir).unwrap().map(|file| file.unwrap().metadata().unwrap());
    let on_ramdisk: u64 = files.map(|file| file.blocks() * 512).sum();
    assert!(on_ramdisk.abs_diff(usage.bytes) < 64 << 10, "{on_ramdisk} bytes, and {usage:?}");
    assert!(usage.bytes < full.bytes / 5, "from {full:?} to {usage:?}");
    assert_eq!((usage.records, usage.bypass_writes), (10_000, 100_000));
    assert!((0..10_000).all(|n| client.get(&name(n)).unwrap() == [n as u8; 100]));
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let mut ours = maps.lines().filter(|line| line.contains(ltdb.dir.to_str().unwrap()));
    assert!(!ours.any(|line| line.ends_with("(deleted)")), "an old file is still mapped");
}

#[test]
fn a_large_copy_is_made_in_slices() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let client = ltdb.client();
    assert!((0..1000).all(|n| client.put(&name(n), &[n as u8; 10_000])));
    client.run(b"k", FETCH, |_| {
        assert!(!ltdb.store.try_enter(0, ltdb.time));
        ltdb.time += ltdb::shared::STALL_TIMEOUT;
        let slices = (0..100).take_while(|_| !ltdb.store.try_enter(0, ltdb.time)).count();
        assert!((5..100).contains(&slices));
    });
    assert!((0..1000).all(|n| ltdb.get(&name(n)).unwrap() == [n as u8; 10_000]));
}

#[test]
fn the_largest_record_fits_and_gives_its_room_back() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let (client, value) = (ltdb.client(), vec![9; MAX_RECORD - 4000]);
    assert!(client.put(b"k", &value));
    let append =
        Op::Append { condition: ConditionId::ALWAYS, data: &b"data"[..], checked_at: None };
    assert!((0..8).all(|_| client.succeeds(b"k", append)));
    assert!(client.get(b"k").unwrap() == value);
    assert!(client.put(b"k", b"small"));
    ltdb.finish_maintenance();
    assert!(ltdb.store.usage().bytes < 2 << 20);
}

#[test]
fn a_growing_record_seldom_needs_a_commit() {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let (client, reader) = (ltdb.client(), ltdb.client());
    let append =
        Op::Append { condition: ConditionId::ALWAYS, data: &[0; 32][..], checked_at: None };
    // No commit can be made while another client is inside.
    let in_place = || reader.run(b"other", FETCH, |_| client.succeeds(b"k", append)).unwrap();
    let commits = (0..1000).filter(|_| !in_place() && client.succeeds(b"k", append)).count();
    assert!((1..=10).contains(&commits), "{commits} commits");
}
