//! Memory that fills up, and is given back.

use std::process::Command;

use ctdb_tests::{DEADLINE, TestCluster, attach, cluster, eventually, in_namespaces};
use libctdb::{Database, Error, Event, Operation};
use tempfile::TempDir;

/// Applies `operation` to each key, a thousand at a time.
fn apply(db: &Database, operation: Operation, mut keys: impl Iterator<Item = u32>) {
    let mut queue = db.client().queue().unwrap();
    loop {
        for key in keys.by_ref().take(1000) {
            queue.submit(0, db, &key.to_be_bytes(), operation).unwrap();
        }
        if queue.pending() == 0 {
            return;
        }
        while queue.pending() > 0 {
            let event = queue.wait(DEADLINE);
            assert!(matches!(event, Some(Event::Completed(_, Ok(_)))), "{event:?}");
        }
    }
}

/// Creates and deletes keys in ten waves, with another node deleting a tenth of them.
fn churn(keys: u32) {
    let cluster = cluster!(3, |config| (config.collect_ms, config.migrate_after) = (50, 0));
    let total = |name: &str| (0..3).map(|node| cluster.stats(node).store[name]).sum::<u64>();
    let (clients, mut peaks) = ([0, 1, 2].map(|node| cluster.client(node)), Vec::new());
    for wave in 0..10 {
        let (creator, other) = (&clients[wave as usize % 3], &clients[(wave as usize + 1) % 3]);
        let keys = wave * keys / 10..(wave + 1) * keys / 10;
        apply(creator, Operation::Store(&[7; 1000]), keys.clone());
        peaks.push(total("bytes"));
        apply(other, Operation::Delete, keys.clone().filter(|key| key % 10 == 0));
        apply(creator, Operation::Delete, keys.filter(|key| key % 10 != 0));
        eventually(DEADLINE, || total("records") == 0);
    }
    println!("bytes in use at the height of each wave: {peaks:?}");
    // By the third wave each node has created keys, and so has reached its working size.
    assert!(peaks[9] < 2 * peaks[2], "{peaks:?}");
}

#[test]
fn space_levels_off_while_keys_are_created_and_deleted() {
    churn(20_000);
}

#[test]
#[ignore = "takes minutes"]
fn space_levels_off_while_a_million_keys_are_created_and_deleted() {
    churn(1_000_000);
}

fn value(key: u32) -> Vec<u8> {
    key.to_be_bytes().repeat(10_000)
}

/// Stores keys from `first` up until there is no room, and returns the one that was refused.
fn fill(db: &Database, first: u32) -> u32 {
    let refusal = |key: u32| Some((key, db.store(&key.to_be_bytes(), &value(key)).err()?));
    let (key, error) = (first..first + 10_000).find_map(refusal).expect("there is no limit");
    assert!(matches!(error, Error::NoSpace(_)), "{error:?}");
    key
}

fn fill_and_empty_node_0(cluster: &TestCluster) {
    let (remote, mut first) = (cluster.client(1), 0);
    for bypass in [true, false] {
        let db = attach(cluster.socket(0), bypass);
        let refused = fill(&db, first);
        assert!(cluster.status(0).unwrap().trouble.unwrap().contains("too full"));
        assert!(refused > first + 20, "only {} records fit", refused - first);
        cluster.recover(0);
        assert!(!remote.fetch(&refused.to_be_bytes()).unwrap().exists());
        for key in first..refused {
            let reader = if key % 20 == 0 { &remote } else { &db };
            assert!(reader.fetch(&key.to_be_bytes()).unwrap().bytes() == value(key));
            db.delete(&key.to_be_bytes()).unwrap();
        }

        let again = refused..refused + (refused - first) / 2;
        for key in again.clone() {
            db.store(&key.to_be_bytes(), &value(key)).unwrap();
        }
        again.clone().for_each(|key| db.delete(&key.to_be_bytes()).unwrap());
        eventually(DEADLINE, || cluster.stats(0).store["records"] == 0);
        first = again.end;
    }
    cluster.wait_serving(&[0, 1]).unwrap();
}

#[test]
fn a_full_shard_refuses_records_and_deleting_frees_room() {
    fill_and_empty_node_0(&cluster!(2, |config| {
        (config.collect_ms, config.migrate_after) = (50, 1000);
        if config.node.get() == 0 {
            (config.shards, config.shard_mib) = (1, 4);
        }
    }));
}

#[test]
fn a_full_lmaster_lets_a_node_with_room_create_records() {
    let cluster = cluster!(2, |config| {
        if config.node.get() == 0 {
            (config.shards, config.shard_mib) = (1, 1);
        }
    });
    let roomy = cluster.client(1);
    // Node 0 is the LMASTER of about half of these, which is twice what it can hold.
    (0..100u32).for_each(|key| roomy.store(&key.to_be_bytes(), &value(key)).unwrap());
    (100..600u32).for_each(|key| roomy.store(&key.to_be_bytes().repeat(200), b"v").unwrap());
    cluster.recover(0);
    assert!((0..100u32).all(|key| roomy.fetch(&key.to_be_bytes()).unwrap().bytes() == value(key)));
}

#[test]
fn a_full_ramdisk_refuses_records_and_deleting_frees_room() {
    if !in_namespaces() {
        return;
    }
    let ramdisk = TempDir::with_prefix("ctdb-ramdisk-").unwrap();
    let succeeds = |command: &mut Command| command.arg(ramdisk.path()).status().unwrap().success();
    assert!(succeeds(Command::new("mount").args(["-t", "tmpfs", "-o", "size=16m", "tmpfs"])));
    fill_and_empty_node_0(&cluster!(2, |config| {
        (config.collect_ms, config.migrate_after) = (50, 1000);
        if config.node.get() == 0 {
            config.ltdb_dir = ramdisk.path().into();
        }
    }));
    assert!(succeeds(Command::new("umount").arg("--lazy")));
}

#[test]
fn the_status_calls_a_ramdisk_full_only_if_it_is() {
    if !in_namespaces() {
        return;
    }
    let ramdisk = TempDir::with_prefix("ctdb-ramdisk-").unwrap();
    let succeeds = |command: &mut Command| command.arg(ramdisk.path()).status().unwrap().success();
    assert!(succeeds(Command::new("mount").args(["-t", "tmpfs", "-o", "size=16m", "tmpfs"])));
    let cluster = cluster!(1, |config| config.ltdb_dir = ramdisk.path().into());
    let trouble = || cluster.status(0).unwrap().trouble;
    assert!(std::fs::write(ramdisk.path().join("filler"), vec![1; 16 << 20]).is_err());
    eventually(DEADLINE, || trouble().is_some_and(|it| it.contains("is full")));
    // A ramdisk with no limit reports no free blocks either.
    assert!(succeeds(Command::new("mount").args(["-o", "remount,size=0"])));
    eventually(DEADLINE, || trouble().is_none());
    assert!(succeeds(Command::new("umount").arg("--lazy")));
}
