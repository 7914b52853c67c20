//! Records of temporary databases, which are checked out to Samba's files.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use ctdb_protocol::limits::{MAX_KEY, MAX_RECORD};
use ctdb_tests::{DEADLINE, TestCluster, ctdb, eventually, run};
use serde_json::json;

use super::client::control::REGISTER;
use super::client::{
    FETCH, FETCH_WITH_HEADER, HEADER, HERE, MIGRATE, call_packet, control_packet, word, words,
};
use super::process::{DB, Process, READ_COPY, samba_status, start};
use crate::libtdb::Call;

fn processes(cluster: &TestCluster) -> [Process; 3] {
    [0, 1, 2].map(|node| Process::new(cluster, node))
}

#[test]
fn a_change_takes_the_record_from_every_other_file_and_bumps_its_sequence_number() {
    let Some(cluster) = start(3, |config| config.collect_ms = 60_000) else { return };
    let mut all = processes(&cluster);
    assert_ne!(all[0].tdb.sequence(), 0, "smbd takes an empty cache for current at number 0");
    // Several keys give each node the part of the LMASTER.
    for key in [&b""[..], b"a", b"b", b"c", b"d", &[b'k'; MAX_KEY]] {
        let mut last = &b""[..];
        for (turn, value) in [&b"one"[..], b"", &[7; 100_000], b"four"].into_iter().enumerate() {
            let before = all.each_mut().map(|process| {
                assert_eq!(process.read(key), last);
                assert_eq!(process.read_file(key).as_deref(), Some(last), "a fetch leaves a copy");
                process.tdb.sequence()
            });
            all[turn % 3].write(key, value);
            for (node, process) in all.iter_mut().enumerate() {
                assert_ne!(process.tdb.sequence(), before[node]);
                assert_eq!(process.read_file(key).as_deref(), (node == turn % 3).then_some(value));
            }
            last = value;
        }
    }
    let Process { connection, db, .. } = &mut all[1];
    let record = connection.call(*db, FETCH_WITH_HEADER, b"a").unwrap();
    assert_eq!(&record[HEADER..], b"four");
    all.iter_mut().for_each(|process| process.tdb.must(Call::Check, &[]));
}

/// smbd takes a byte-range lock while it reads its copy of the file's share modes, and may then
/// read or change those again.
#[test]
fn a_process_gets_the_record_whose_copy_it_is_reading() {
    let Some(cluster) = start(2, |_| ()) else { return };
    let mut writer = Process::new(&cluster, 0);
    for (key, function) in [(b"a", MIGRATE), (b"b", FETCH)] {
        writer.write(key, b"value");
        let mut reader = Process::new(&cluster, 1);
        assert_eq!(reader.read(key), b"value");
        reader.tdb.must(Call::Lock, key);
        if function == FETCH {
            cluster.recover(0);
            cluster.wait_serving(&[0, 1]).unwrap();
            assert_eq!(reader.read_file(key), None, "a recovery revokes a copy that is locked");
        }
        let register = control_packet(HERE, REGISTER, reader.tdb.pid().into(), 0, &[]);
        let call = call_packet(1, reader.db, function, key);
        reader.send_as_child(&cluster, &[register, call].concat());
        let flags = if function == FETCH { READ_COPY } else { 0 };
        eventually(DEADLINE, || {
            let record = reader.tdb.ask(Call::Get, key);
            record.is_some_and(|it| word(&it, 16) == flags && &it[HEADER..] == b"value")
        });
    }
}

#[test]
fn no_watch_of_another_client_is_taken_for_a_checkout() {
    let Some(cluster) = start(2, |_| ()) else { return };
    let (mut process, native) = (Process::new(&cluster, 0), cluster.client(1));
    process.write(b"key", b"value");
    for seen in [0xffff_ffff_ffff_ff01, 0xffff_ffff_ffff_ff02] {
        assert_eq!(native.watch(b"key", seen, DEADLINE).unwrap().value(), Some(&b"value"[..]));
        assert_eq!(process.read_file(b"key").unwrap(), b"value");
    }
}

#[test]
fn pipelined_fetches_are_all_answered_even_if_more_wait_than_may_be_under_way() {
    let Some(cluster) = start(2, |_| ()) else { return };
    let (mut process, native) = (Process::new(&cluster, 0), cluster.client(1));
    let keys = 0..1500;
    keys.clone().step_by(10).for_each(|n| native.store(&words(&[n]), &words(&[!n])).unwrap());
    let packets = keys.clone().flat_map(|n| call_packet(n, process.db, FETCH, &words(&[n])));
    process.connection.write(&Vec::from_iter(packets));
    let replies =
        BTreeSet::from_iter(keys.clone().map(|_| process.connection.call_reply().unwrap()));
    let expected = keys.map(|n| (n, if n % 10 == 0 { words(&[!n]) } else { Vec::new() }));
    assert_eq!(replies, expected.collect());

    process.tdb.must(Call::Lock, b"locked");
    let requests = || cluster.stats(0).core["client_requests"];
    let before = requests();
    process.connection.write(&call_packet(1, process.db, FETCH, b"locked").repeat(1100));
    eventually(DEADLINE, || requests() == before + 1024);
    process.tdb.must(Call::Unlock, b"locked");
    (0..1100).for_each(|_| assert_eq!(process.connection.call_reply(), Some((1, Vec::new()))));
}

/// Has each process increment a counter during `work`, and returns the numbers that each stored.
/// `work` gets a function that waits until some processes have all made progress.
fn count_during(all: &mut [Process; 3], work: impl FnOnce(&dyn Fn(&[usize]))) -> [Vec<u32>; 3] {
    struct SetOnDrop<'a>(&'a AtomicBool);
    impl Drop for SetOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (is_over, counts) = (AtomicBool::new(false), [(); 3].map(|()| AtomicUsize::new(0)));
    let count = |process: &mut Process| {
        let mut stored = Vec::new();
        while !is_over.load(Relaxed)
            && let Some(record) = process.try_lock(b"counter")
        {
            let next = if record.len() == HEADER { 1 } else { word(&record, HEADER) + 1 };
            process.store_and_unlock(b"counter", &record, &words(&[next]));
            stored.push(next);
            counts[word(&record, 8) as usize].fetch_add(1, Relaxed);
            assert!(
                process
                    .connection
                    .call(process.db, FETCH, b"counter")
                    .is_none_or(|value| { word(&value, 0) >= next })
            );
        }
        stored
    };
    thread::scope(|scope| {
        let threads = all.each_mut().map(|process| scope.spawn(|| count(process)));
        let end = SetOnDrop(&is_over);
        work(&|nodes| {
            for &node in nodes {
                let goal = counts[node].load(Relaxed) + 10;
                eventually(DEADLINE, || counts[node].load(Relaxed) >= goal);
            }
        });
        drop(end);
        threads.map(|thread| thread.join().unwrap())
    })
}

#[test]
fn a_counter_is_exact_through_recoveries_and_loses_no_survivors_increment_with_a_node() {
    let Some(mut cluster) = start(3, |_| ()) else { return };
    let mut all = processes(&cluster);
    let mut stored = count_during(&mut all, |progress| {
        for node in 0..3 {
            progress(&[0, 1, 2]);
            cluster.recover(node);
        }
        progress(&[0, 1, 2]);
    })
    .concat();
    stored.sort();
    assert_eq!(stored, Vec::from_iter(1..=stored.len() as u32));

    let [first, second, _] = count_during(&mut all, |progress| {
        progress(&[0, 1, 2]);
        cluster.kill(2).unwrap();
        cluster.wait_serving(&[0, 1]).unwrap();
        progress(&[0, 1]);
    });
    assert!(first.is_sorted() && second.is_sorted() && first[0] as usize > stored.len());
    let distinct = BTreeSet::from_iter(first.iter().chain(&second));
    assert_eq!(distinct.len(), first.len() + second.len());
    assert_eq!(all[0].read(b"counter"), words(&[**distinct.last().unwrap()]));
}

#[test]
fn other_clients_and_the_tool_see_and_change_what_is_in_the_files() {
    let Some(cluster) = start(2, |config| config.collect_ms = 60_000) else { return };
    let mut process = Process::new(&cluster, 0);
    for node in 0..2 {
        let native = cluster.client(node);
        for value in [&b"first"[..], b"", b"second"] {
            process.write(b"key", value);
            let expected = (!value.is_empty()).then_some(value);
            assert_eq!(native.fetch(b"key").unwrap().value(), expected);
        }
        let seen = native.fetch(b"key").unwrap().rsn();
        thread::scope(|scope| {
            let waits = || cluster.stats(0).core["waits"];
            let before = waits();
            let watch = scope.spawn(|| native.watch(b"key", seen, DEADLINE).unwrap());
            eventually(DEADLINE, || waits() > before);
            process.write(b"key", b"watched");
            assert_eq!(watch.join().unwrap().value(), Some(&b"watched"[..]));
        });
        native.store(b"key", b"native").unwrap();
        assert_eq!(process.read(b"key"), b"native");
        native.delete(b"key").unwrap();
        assert_eq!(process.read(b"key"), b"");

        process.write(b"key", b"unlocked");
        let locked = native.with_lock_timeout(DEADLINE).fetch_locked(b"key").unwrap();
        assert_eq!(locked.value(), Some(&b"unlocked"[..]));
        process.connection.write(&call_packet(1, process.db, MIGRATE, b"key"));
        process.connection.sync();
        locked.store(b"locked").unwrap();
        process.connection.call_reply().unwrap();
        assert_eq!(process.read_file(b"key").unwrap(), b"locked");
    }

    let keys = ["a", "b", "c", "d"];
    keys.iter().for_each(|key| process.write(key.as_bytes(), key.repeat(3).as_bytes()));
    process.write(b"key", b"");
    let tool = |arguments: &[&str]| run(ctdb!("--socket", cluster.socket(1)).args(arguments));
    let count = &tool(&["databases", "--json"]).json()["databases"][0];
    assert_eq!((&count["name"], &count["records"]), (&json!(DB), &json!(4)));
    let location = tool(&["locate", DB, "a"]).ok();
    assert!(location.contains("In Samba's file"), "{location}");
    assert_eq!(tool(&["locate", DB, "a", "--json"]).json()["value_bytes"], 3);
    assert_eq!(tool(&["locate", DB, "key"]).code, Some(6));
    let dump = tool(&["dump", DB]).ok();
    assert!(
        keys.iter().all(|key| dump.contains(&key.repeat(3))) && !dump.contains("key"),
        "{dump}"
    );
    assert_eq!(tool(&["get", DB, "b"]).ok(), "bbb");
    assert!(process.read_file(b"b").is_some(), "looking at a record leaves it in the file");
    assert_eq!(tool(&["wipe", DB, "--json"]).json()["deleted"], 4);
    assert!(keys.iter().all(|key| process.read(key.as_bytes()).is_empty()));
}

#[test]
fn a_node_that_is_stopped_kills_its_processes_and_loses_nothing() {
    let Some(mut cluster) = start(2, |_| ()) else { return };
    let (mut staying, leaving) = (Process::new(&cluster, 0), Process::new(&cluster, 1));
    let mut leaving = leaving.fenced(&cluster);
    let value = |n: u32| words(&[n]).repeat(n as usize % 3);
    for n in 0..60 {
        staying.write(&words(&[n]), b"old");
        leaving.write(&words(&[n]), &value(n));
    }
    leaving.try_lock(&words(&[1])).unwrap();
    cluster.stop(1).unwrap();
    assert!(leaving.tdb.has_ended() && !leaving.path.exists());
    (0..60).for_each(|n| assert_eq!(staying.read(&words(&[n])), value(n)));
}

#[test]
fn space_follows_the_live_records_while_keys_come_and_go() {
    let Some(cluster) = start(2, |config| config.collect_ms = 20) else { return };
    let mut all = [0, 1].map(|node| Process::new(&cluster, node));
    all[0].write(b"lasting", b"value");
    let mut sizes = Vec::new();
    for round in 0..4 {
        for n in 0..100 {
            let [key, other] = [0, 1].map(|kind| words(&[round, n, kind]));
            all[0].write(&key, &[1; 500]);
            match n % 4 {
                0 => drop(all[1].read(&key)),
                1 => drop(all[1].read(&other)),
                2 => drop(all[1].connection.call(all[1].db, MIGRATE, &other)),
                _ => {}
            }
            all[n as usize % 3 % 2].write(&key, b"");
        }
        // The LMASTER of the lasting record may keep an entry for it too.
        let entries = |node| cluster.stats(node).store["records"];
        eventually(DEADLINE, || entries(0) == 1 && entries(1) <= 1);
        sizes.push([0, 1].map(|node| samba_status(&cluster, node).databases[0].file_bytes));
    }
    assert_eq!(all.each_mut().map(|process| process.tdb.checked_records().len()), [1, 0]);
    // A file grows by 100 KB at a time, and all rounds together store twice as much.
    assert_eq!(sizes[0], sizes[3]);

    // A process that is killed sends no hint.
    let [mut process, _] = all;
    let record = process.try_lock(b"lasting").unwrap();
    process.tdb.set(b"lasting", Some(&record[..HEADER]));
    drop(process);
    eventually(DEADLINE, || (0..2).all(|node| cluster.stats(node).store["records"] == 0));
}

#[test]
fn a_value_that_is_too_large_ends_the_connection_that_asks_for_it_and_stays_in_its_file() {
    let Some(cluster) = start(2, |_| ()) else { return };
    let [mut owner, mut other] = [0, 1].map(|node| Process::new(&cluster, node));
    owner.write(b"key", &vec![1; MAX_RECORD + 1]);
    assert_eq!(other.connection.call(other.db, MIGRATE, b"key"), None);
    cluster.wait_log(1, "a record holds 16 MiB");
    owner.write(b"key", b"small");
    assert_eq!(Process::new(&cluster, 1).read(b"key"), b"small");
}
