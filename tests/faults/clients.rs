//! Clients that stop or die.

use std::sync::{Arc, Barrier};
use std::{fs, thread};

use ctdb_tests::{
    Child, DEADLINE, TestCluster, as_child, attach, cluster, eventually, in_namespaces, is_bypassed,
};
use ctdbd::cluster::Signal;
use libctdb::{Condition, Database, Decision, Error};

/// A value whose length and contents follow from any one byte. One is too long to be written in place.
fn pattern(byte: u8) -> Vec<u8> {
    vec![byte; if byte == 0 { 20_000 } else { 7000 + usize::from(byte) }]
}

/// Writes by bypass, and reads each write back, for ever.
fn write_for_ever(socket: String) -> ! {
    let (db, patterns) = (attach(socket, true), Vec::from_iter((0..=255).map(pattern)));
    loop {
        for value in &patterns {
            db.store(b"key", value).unwrap();
            assert!(db.fetch(b"key").unwrap().bytes() == value);
        }
    }
}

fn await_bypass_writes(cluster: &TestCluster) {
    let writes = || cluster.stats(0).store["bypass_writes"];
    let before = writes();
    eventually(DEADLINE, || writes() > before + 300);
}

#[track_caller]
fn assert_whole(db: &Database) {
    let record = db.fetch(b"key").unwrap();
    assert!(record.bytes() == pattern(record.bytes()[0]), "the record is torn");
}

/// Whether both the status and the log say that `what` happened to the process.
fn is_named(cluster: &TestCluster, pid: u32, what: &str) -> bool {
    let mut incidents = cluster.status(0).unwrap().incidents.into_iter().map(|it| it.message);
    let found = incidents.find(|it| it.contains(&format!("pid {pid} ")) && it.contains(what));
    found.inspect(|message| cluster.wait_log(0, message)).is_some()
}

#[test]
fn a_client_stopped_in_mid_write_is_named_and_tears_and_holds_up_nothing() {
    if let Some(mut parent) = as_child() {
        write_for_ever(parent.receive());
    }
    let cluster = cluster!(2, |config| config.migrate_after = 1000);
    let (mut generation, reader) = (cluster.status(0).unwrap().generation, cluster.client(1));
    let mut writer = Child::spawn(cluster.socket(0).display());
    let mut stops = 0;
    eventually(DEADLINE, || {
        await_bypass_writes(&cluster);
        writer.signal(Signal::SIGSTOP);
        generation += 1;
        assert_eq!(cluster.recover(1), generation);
        assert_whole(&reader);
        writer.signal(Signal::SIGCONT);
        stops += 1;
        stops >= 5 && is_named(&cluster, writer.pid(), "stopped")
    });
    await_bypass_writes(&cluster);
    assert_eq!(cluster.wait_serving(&[0, 1]).unwrap(), generation);
}

#[test]
fn a_client_killed_in_mid_write_is_named_and_tears_and_holds_up_nothing() {
    if let Some(mut parent) = as_child() {
        write_for_ever(parent.receive());
    }
    let cluster = cluster!(2, |config| config.migrate_after = 1000);
    let (mut generation, reader) = (cluster.status(0).unwrap().generation, cluster.client(1));
    let mut named = 0;
    eventually(DEADLINE, || {
        let mut writer = Child::spawn(cluster.socket(0).display());
        await_bypass_writes(&cluster);
        writer.kill();
        assert_whole(&reader);
        generation += 1;
        assert_eq!(cluster.recover(1), generation);
        named += u32::from(is_named(&cluster, writer.pid(), "was killed"));
        named == 5
    });
}

#[test]
fn the_latch_that_an_expelled_client_keeps_does_not_block_its_record() {
    let cluster = cluster!(1);
    let [slow, other] = [0; 2].map(|_| attach(cluster.socket(0), true));
    let (condition, inside) = (Condition::custom(7), Arc::new(Barrier::new(2)));
    let (barrier, first_call) = (inside.clone(), std::sync::Once::new());
    // The bypass runs a condition while it has the record's latch.
    let stall = move || (0..2).for_each(|_| _ = barrier.wait());
    slow.set_condition(condition, move |_, _| {
        first_call.call_once(&stall);
        Decision::Admit
    })
    .unwrap();
    // A record with a piece has spare room, so the next append is made in place.
    other.append(b"key", Condition::ALWAYS, b"first").unwrap();
    let pieces = |db: &Database| db.fetch(b"key").unwrap().pieces().len();
    eventually(DEADLINE, || is_bypassed(&slow, || assert_eq!(pieces(&slow), 1)));

    let is_free = thread::scope(|scope| {
        scope.spawn(|| slow.append(b"key", condition, b"slow").unwrap());
        inside.wait();
        // This finds the latch set and asks the daemon, which expels the slow client.
        let seen = pieces(&other);
        let is_free = (0..1000).any(|_| is_bypassed(&other, || drop(other.fetch(b"key"))));
        inside.wait();
        is_free && seen == 1
    });
    assert!(is_free, "the record is still latched");
    eventually(DEADLINE, || is_named(&cluster, std::process::id(), "stopped"));
    // The slow client has left the latch set in the old files. Its append counts once.
    for db in [&slow, &other] {
        eventually(DEADLINE, || is_bypassed(db, || assert_eq!(pieces(db), 2)));
    }
}

#[test]
fn a_process_that_reuses_a_dead_client_s_pid_inherits_nothing() {
    let mutex = Condition::at_most(1);
    if let Some(mut parent) = as_child() {
        let db = attach(parent.receive(), true);
        parent.send(db.client().id().unwrap());
        assert_eq!(db.remove(b"mutex", mutex, b"same"), Err(Error::NotHeld));
        db.with_wait(DEADLINE).append(b"mutex", mutex, b"same").unwrap();
        let _locked = db.fetch_locked(b"lock").unwrap();
        parent.send("held");
        parent.receive();
        return;
    }
    if !in_namespaces() {
        return;
    }
    let cluster = cluster!(1);
    let mut first = Child::spawn(cluster.socket(0).display());
    let (first_id, _) = (first.receive(), first.receive());

    // The daemon learns of the death only when the pid is in use again.
    cluster.signal(0, Signal::SIGSTOP).unwrap();
    first.kill();
    fs::write("/proc/sys/kernel/ns_last_pid", (first.pid() - 1).to_string()).unwrap();
    let mut second = Child::spawn(cluster.socket(0).display());
    assert_eq!(second.pid(), first.pid());
    cluster.signal(0, Signal::SIGCONT).unwrap();

    let (second_id, _) = (second.receive(), second.receive());
    let record = cluster.client(0).fetch(b"mutex").unwrap();
    let owners: Vec<_> = record.pieces().map(|piece| piece.owner().to_string()).collect();
    assert!(owners == [second_id] && owners != [first_id]);
}
