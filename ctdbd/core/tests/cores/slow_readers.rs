//! Large answers wait at their records while those that they are for are behind.

use std::time::Duration;

use bytes::Bytes;
use ctdb_core::Settings;
use ctdb_protocol::ConditionId;
use ctdb_protocol::data::{DataReply, DataRequest, TAKE_TIMEOUT};
use ctdb_protocol::message::{Op, Reply};

use crate::cluster::{Cluster, client, peer};

const FETCH: Op = Op::Fetch { after: None };

fn store(size: usize) -> Op {
    Op::Store { value: Bytes::from(vec![7; size]) }
}

fn size_of(reply: Reply) -> Option<usize> {
    match reply {
        Reply::Fetched { image, .. } | Reply::Locked(image) => image.value.map(|value| value.len()),
        other => panic!("a read got {other:?}"),
    }
}

#[test]
fn large_reads_wait_while_the_nodes_clients_are_behind_and_small_ones_do_not() {
    let (mut cluster, reader) = (Cluster::start(Settings::default()), client(0, 1));
    let [large, small] = ["large", "small"].map(|stem| cluster.key_of(0, stem));
    cluster.must(reader, &large, store(5000));
    cluster.must(reader, &small, store(4000));

    cluster.cores[0].set_clients_behind(true);
    let read = cluster.begin(reader, &large, FETCH);
    assert_eq!(size_of(cluster.must(reader, &small, FETCH)), Some(4000));
    assert_eq!(size_of(cluster.must(client(1, 1), &large, FETCH)), Some(5000));
    cluster.must(reader, &large, store(6000));
    cluster.step(Duration::from_millis(50), [0]);
    assert!(!cluster.replies.contains_key(&read));

    cluster.cores[0].set_clients_behind(false);
    assert_eq!(size_of(cluster.wait(read)), Some(6000));
}

#[test]
fn nothing_large_is_added_to_a_link_that_is_behind() {
    const SIZE: usize = 4 << 20;
    let mut cluster = Cluster::start(Settings { migrate_after: 1, ..Settings::default() });
    let (local, remote) = (client(0, 1), client(1, 1));
    let [watched, locked, appended, moved] = ["a", "b", "c", "d"].map(|it| cluster.key_of(0, it));
    let Reply::Stored(rsn) = cluster.must(local, &watched, store(0)) else { panic!() };
    cluster.must(local, &locked, store(1000));
    cluster.must(local, &appended, store(2000));
    cluster.must(client(2, 1), &moved, store(3000));
    cluster.must(remote, &moved, FETCH);
    let watch = Op::Fetch { after: Some(rsn) };
    let watches: Vec<_> = (0..11).map(|_| cluster.begin(remote, &watched, watch.clone())).collect();
    cluster.run_until(|cluster| cluster.waiting(0, &watched) == watches.len());

    cluster.cut = Some((0, 1));
    cluster.must(local, &watched, store(SIZE));
    let backlog = |cluster: &Cluster| cluster.cores[0].links().backlog(peer(1).node);
    cluster.run_until(|cluster| backlog(cluster) > 32 << 20);
    let (full, arrivals) = (backlog(&cluster), cluster.cores[0].counters().migrations_in);
    let lock = cluster.begin(remote, &locked, Op::FetchLocked { lock_ms: 60_000, after: None });
    let (condition, data) = (ConditionId::ALWAYS, Bytes::new());
    let append = cluster.begin(remote, &appended, Op::Append { condition, data, checked_at: None });
    let fetch = cluster.begin(remote, &moved, FETCH);
    let end = cluster.now + Duration::from_millis(30);
    cluster.run_until(|cluster| cluster.now > end);
    assert_eq!([&watched, &locked, &appended].map(|key| cluster.waiting(0, key)), [3, 1, 1]);
    assert_eq!(cluster.cores[0].counters().migrations_in, arrivals + 1, "it stops at its LMASTER");
    assert!(backlog(&cluster) < full + 500);

    cluster.cut = None;
    watches.into_iter().for_each(|watch| assert_eq!(size_of(cluster.wait(watch)), Some(SIZE)));
    assert_eq!([lock, fetch].map(|it| size_of(cluster.wait(it))), [Some(1000), Some(3000)]);
    assert!(matches!(cluster.wait(append), Reply::Appended(_)));
    assert_eq!(cluster.violations, []);
}

#[test]
fn messages_stay_in_their_log_while_the_nodes_clients_are_behind() {
    let (mut cluster, reader) = (Cluster::start(Settings::default()), client(0, 1));
    let (topic, message) = ("news".to_owned(), Bytes::from("hello"));
    let take = |cluster: &mut Cluster| cluster.send(reader, DataRequest::Take { feed: 1 }.body());
    let items = |cluster: &Cluster, ticket| match cluster.data_replies.get(&ticket)? {
        DataReply::Items { missed: 0, items, .. } => Some(items.clone()),
        other => panic!("a take got {other:?}"),
    };
    cluster.send(reader, DataRequest::Subscribe { feed: 1, topic: topic.clone() }.body());
    let early = take(&mut cluster);
    cluster.cores[0].set_clients_behind(true);
    cluster.send(reader, DataRequest::Publish { topic, message: message.clone() }.body());
    cluster.step(TAKE_TIMEOUT / 100, 0..3);
    assert_eq!(items(&cluster, early), None);
    (0..100).for_each(|_| cluster.step(TAKE_TIMEOUT / 100, 0..3));
    assert_eq!(items(&cluster, early), Some(vec![]));

    let late = take(&mut cluster);
    cluster.step(Duration::from_millis(1), [0]);
    assert!(items(&cluster, late).is_none() && cluster.cores[0].poll_timeout() > cluster.now);
    cluster.cores[0].set_clients_behind(false);
    cluster.step(Duration::ZERO, [0]);
    assert_eq!(items(&cluster, late), Some(vec![message]));
}
