//! Answers and large requests that together need more memory than a daemon gives its clients.

use bytes::{Bytes, BytesMut};
use ctdb_protocol::limits::{MAX_MESSAGE, MAX_PACKET, MAX_RECORD};
use ctdb_protocol::message::{Body, Message, Op, Reply, Status};
use ctdb_protocol::{ConditionId, DbId, Rsn};
use ctdb_tests::{DEADLINE, RawClient, TestCluster, cluster, eventually};

const FETCH: Op = Op::Fetch { after: None };
const LOCK: Op = Op::FetchLocked { lock_ms: 10 * DEADLINE.as_millis() as u32, after: None };
const MUTEX: ConditionId = ConditionId::at_most(1);

fn connect(cluster: &TestCluster, count: usize) -> Vec<RawClient> {
    (0..count).map(|_| RawClient::connect(cluster.socket(0))).collect()
}

fn take_mutex(client: &mut RawClient, key: &str) -> bool {
    let append = Op::Append { condition: MUTEX, data: Bytes::new(), checked_at: None };
    matches!(client.run(key, append), Reply::Appended(_))
}

fn store(client: &mut RawClient, key: &str, value: Bytes) -> Rsn {
    let Reply::Stored(rsn) = client.run(key, Op::Store { value }) else { panic!("not stored") };
    rsn
}

fn watch(key: &str, after: Rsn) -> Body {
    let mut watch = RawClient::request(key, Op::Fetch { after: Some(after) });
    if let Body::Request(request) = &mut watch {
        request.wait_ms = request.timeout_ms;
    }
    watch
}

/// The value in the next answer, or the status of its refusal.
fn next_value(client: &mut RawClient) -> Result<Bytes, Status> {
    match client.receive().expect("the client was expelled").body {
        Body::Reply(Reply::Fetched { image, .. }) => Ok(image.value.unwrap()),
        Body::Reply(Reply::Error(failure)) => Err(failure.status),
        other => panic!("a fetch was answered by {other:?}"),
    }
}

/// Sends a message with the REQID of an earlier one, as an unlock or a cancel must.
fn send_as(client: &mut RawClient, reqid: u32, body: Body) {
    let mut bytes = BytesMut::new();
    Message::local(DbId::of("raw"), reqid, body).encode(&mut bytes);
    client.send_bytes(&bytes).unwrap();
}

fn unread_mib(cluster: &TestCluster) -> u64 {
    cluster.stats(0).daemon["unread_bytes"] >> 20
}

#[test]
fn one_large_store_reaches_all_its_watchers_from_one_copy() {
    for (count, size) in [(40, MAX_RECORD), (600, 1 << 20)] {
        let cluster = cluster!(1);
        let (mut writer, mut watchers) =
            (RawClient::connect(cluster.socket(0)), connect(&cluster, count));
        let seen = store(&mut writer, "key", Bytes::new());
        watchers.iter_mut().for_each(|watcher| watcher.send(watch("key", seen)));
        eventually(DEADLINE, || cluster.stats(0).core["waits"] == count as u64);

        let value = Bytes::from((0..=250).collect::<Vec<u8>>().repeat(size / 251));
        store(&mut writer, "key", value.clone());
        assert!(watchers.iter_mut().all(|watcher| next_value(watcher) == Ok(value.clone())));
        let peak = cluster.memory_kib(0, "VmHWM") >> 10;
        assert!(peak < 160, "the daemon took {peak} MiB");
        eventually(DEADLINE, || cluster.stats(0).daemon["unread_bytes"] == 0);
    }
}

#[test]
fn a_client_that_leaves_many_different_answers_unread_is_told_and_stays_connected() {
    const WATCHES: usize = 100;
    let cluster = cluster!(1);
    let [mut writer, mut idler] = [0; 2].map(|_| RawClient::connect(cluster.socket(0)));
    for key in (0..WATCHES).map(|n| n.to_string()) {
        idler.send(watch(&key, store(&mut writer, &key, Bytes::new())));
    }
    eventually(DEADLINE, || cluster.stats(0).core["waits"] == WATCHES as u64);
    (0..WATCHES).for_each(|n| writer.store(&n.to_string(), vec![n as u8; 1 << 20]));
    assert!(unread_mib(&cluster) <= 66);

    let refusals: Vec<_> = (0..WATCHES).filter_map(|_| next_value(&mut idler).err()).collect();
    assert!(!refusals.is_empty() && refusals.iter().all(|&it| it == Status::OVERFLOW));
    assert!(idler.fetch("0").is_some());
}

#[test]
fn releases_and_cancels_overtake_the_reads_that_are_put_off() {
    let cluster = cluster!(1);
    let [mut idler, mut rival] = [0; 2].map(|_| RawClient::connect(cluster.socket(0)));
    assert!(take_mutex(&mut idler, "mutex"));
    idler.store("large", vec![7; MAX_RECORD]);
    for answered in 1..=3 {
        idler.send(RawClient::request("large", FETCH));
        eventually(DEADLINE, || cluster.stats(0).core["client_requests"] == 2 + answered);
    }
    idler.send(RawClient::request("large", FETCH));
    send_as(&mut idler, 100, RawClient::request("large", FETCH));
    send_as(&mut idler, 100, Body::Cancel { key: "large".into() });
    let remove = Op::Remove { condition: MUTEX, data: Bytes::new(), piece: None };
    idler.send(RawClient::request("mutex", remove));
    eventually(DEADLINE, || take_mutex(&mut rival, "mutex"));

    (0..3).for_each(|_| assert!(next_value(&mut idler).is_ok()));
    assert_eq!(next_value(&mut idler).err(), Some(Status::CANCELLED));
    assert_eq!(idler.receive().unwrap().body, Body::Reply(Reply::Removed));
    assert!(next_value(&mut idler).is_ok());
}

#[test]
fn only_clients_that_stall_with_more_than_their_share_are_expelled() {
    let cluster = cluster!(1);
    let [mut reader, mut modest] = [0; 2].map(|_| RawClient::connect(cluster.socket(0)));
    assert!(take_mutex(&mut modest, "mutex"));
    reader.store("medium", vec![7; 1 << 20]);
    modest.send(RawClient::request("medium", FETCH));

    // Each hoarder leaves a version of its own unread, until the answers fill their 512 MiB.
    let mut hoarders = connect(&cluster, 33);
    for (version, hoarder) in hoarders.iter_mut().enumerate() {
        let seen = store(&mut reader, "large", Bytes::new());
        let waits = cluster.stats(0).core["waits"];
        hoarder.send(watch("large", seen));
        eventually(DEADLINE, || cluster.stats(0).core["waits"] > waits);
        reader.store("large", vec![version as u8; MAX_RECORD]);
    }
    assert_eq!(reader.fetch("large").unwrap().len(), MAX_RECORD);
    cluster.wait_log(0, "does not read its answers");
    eventually(DEADLINE, || unread_mib(&cluster) <= 256);

    assert!(cluster.status(0).unwrap().clients > 3, "more were expelled than was needed");
    assert!(!take_mutex(&mut reader, "mutex"));
    assert_eq!(next_value(&mut modest).unwrap().len(), 1 << 20);
}

#[test]
fn a_large_release_gets_through_when_other_requests_fill_the_memory() {
    let cluster = cluster!(1);
    let mut holder = RawClient::connect(cluster.socket(0));
    for (reqid, key) in [(100, "wanted"), (101, "first"), (102, "second")] {
        send_as(&mut holder, reqid, RawClient::request(key, LOCK));
        assert!(matches!(holder.receive().unwrap().body, Body::Reply(Reply::Locked(_))));
    }
    let value = Bytes::from(vec![7; MAX_RECORD - 1024]);
    let mut writers = connect(&cluster, 4);
    for writer in &mut writers {
        let store = RawClient::request("wanted", Op::Store { value: value.clone() });
        (0..8).for_each(|_| writer.send(store.clone()));
    }
    eventually(DEADLINE, || cluster.stats(0).core["client_requests"] == 3 + 32);
    let refused = holder.run("other", Op::Store { value: value.clone() });
    assert!(matches!(refused, Reply::Error(failure) if failure.status == Status::OVERFLOW));
    let mut release = |reqid, key| {
        let store = Op::StoreUnlock { value: Some(value.clone()) };
        send_as(&mut holder, reqid, RawClient::request(key, store));
        let answer = holder.receive().unwrap().body;
        assert!(matches!(answer, Body::Reply(Reply::Stored(_))), "{answer:?}");
    };
    release(101, "first");

    // These take all the room that releases have, and never finish.
    let mut stallers = connect(&cluster, 25);
    for staller in &mut stallers {
        let mut start = staller.encode(RawClient::request("key", Op::StoreUnlock { value: None }));
        start[..4].copy_from_slice(&(MAX_MESSAGE as u32).to_be_bytes());
        start.resize(16 * MAX_PACKET, 0);
        staller.send_bytes(&start).unwrap();
    }
    release(102, "second");
    cluster.wait_log(0, "stopped in the middle of a large message");
}
