//! More clients, requests or answers than a daemon can take at once.

use std::thread;
use std::time::{Duration, Instant};

use ctdb_protocol::limits::MAX_MESSAGE;
use ctdb_tests::{
    Child, DEADLINE, RawClient, as_child, attach, cluster, count, eventually, increment,
};
use libctdb::{Condition, Event, Operation};

#[test]
fn two_thousand_clients_of_one_node_count_and_hold_pieces_through_a_recovery() {
    if let Some(mut parent) = as_child() {
        let socket = parent.receive();
        let clients: Vec<_> = (0..100).map(|_| attach(&socket, true)).collect();
        clients.iter().for_each(|db| db.append(b"file", Condition::ALWAYS, b"open").unwrap());
        loop {
            clients.iter().for_each(|db| increment(db, b"counter").unwrap());
            parent.send("counted");
            parent.receive();
        }
    }
    let cluster = cluster!(2);
    let mut children: Vec<_> = (0..20).map(|_| Child::spawn(cluster.socket(0).display())).collect();
    children.iter_mut().for_each(|child| drop(child.receive()));
    assert!(cluster.status(0).unwrap().clients > 2000);

    children.iter_mut().for_each(|child| child.send("again"));
    cluster.recover(1);
    children.iter_mut().for_each(|child| drop(child.receive()));
    let db = cluster.client(1);
    assert_eq!(count(&db.fetch(b"counter").unwrap()), 4000);
    assert_eq!(db.fetch(b"file").unwrap().pieces().len(), 2000);

    children.truncate(5);
    eventually(DEADLINE, || db.fetch(b"file").unwrap().pieces().len() == 500);
}

/// A client of `node` leaves 200 MiB of triggers from node 0 unread.
fn ignore_triggers(node: usize) {
    const WATCHES: u64 = 200;
    let cluster = cluster!(2, |config| config.migrate_after = 1_000_000);
    let (idler, writer) = (attach(cluster.socket(node), false), cluster.client(0));
    writer.store(b"key", b"").unwrap();
    let watch = Operation::Watch(writer.fetch(b"key").unwrap().rsn(), DEADLINE);
    let mut queue = idler.client().queue().unwrap();
    (0..WATCHES).for_each(|tag| queue.submit(tag, &idler, b"key", watch).unwrap());
    queue.flush();
    eventually(DEADLINE, || cluster.stats(0).core["waits"] >= WATCHES);

    let received = || cluster.stats(node).link["bytes_received"];
    writer.store(b"key", &vec![7; 1 << 20]).unwrap();
    eventually(DEADLINE, || node == 0 || received() > WATCHES << 20);
    let peaks = [0, 1].map(|node| cluster.memory_kib(node, "VmHWM") >> 10);
    assert!(peaks.iter().all(|&peak| peak < 160), "the daemons took {peaks:?} MiB");

    for _ in 0..WATCHES {
        assert!(matches!(queue.wait(DEADLINE), Some(Event::Completed(_, Ok(_)))));
    }
}

#[test]
fn a_client_that_stops_reading_its_triggers_takes_bounded_memory_and_misses_none() {
    ignore_triggers(0);
}

#[test]
fn triggers_for_another_node_take_bounded_memory() {
    ignore_triggers(1);
}

#[test]
fn a_length_field_that_lies_reserves_no_memory() {
    let cluster = cluster!(1);
    let before = cluster.memory_kib(0, "VmData");
    let liars = [MAX_MESSAGE as u32, u32::MAX].repeat(50).into_iter().map(|length| {
        let mut liar = RawClient::connect(cluster.socket(0));
        liar.send_bytes(&[&length.to_be_bytes()[..], &[0; 100]].concat()).unwrap();
        liar
    });
    let _liars: Vec<_> = liars.collect();
    RawClient::connect(cluster.socket(0)).store("key", "value");
    let growth = cluster.memory_kib(0, "VmData").saturating_sub(before);
    assert!(growth < MAX_MESSAGE >> 10, "the daemon reserved {growth} KiB");
}

#[test]
fn a_daemon_saturated_by_a_flood_is_not_taken_for_dead() {
    let cluster = cluster!(3, |config| config.migrate_after = 1_000_000);
    let (generation, owner) = (cluster.status(0).unwrap().generation, cluster.client(0));
    (0..=255).for_each(|key| owner.store(&[key], b"").unwrap());
    // The flood lasts twice as long as a node may be silent before it is excluded.
    let end = Instant::now() + Duration::from_secs(3);
    let flood = |node| {
        let db = attach(cluster.socket(node), false);
        let (mut queue, store) = (db.client().queue().unwrap(), Operation::Store(&[7; 4000]));
        (0..2000).for_each(|tag| queue.submit(tag, &db, &[tag as u8], store).unwrap());
        while queue.pending() > 0 {
            let event = queue.wait(DEADLINE);
            let Some(Event::Completed(tag, Ok(_))) = event else { panic!("{event:?}") };
            if Instant::now() < end {
                queue.submit(tag, &db, &[tag as u8], store).unwrap();
            }
        }
    };
    thread::scope(|scope| [0, 0, 1, 2].map(|node| drop(scope.spawn(move || flood(node)))));
    assert_eq!(cluster.wait_serving(&[0, 1, 2]).unwrap(), generation);
}
