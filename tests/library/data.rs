//! Atomic changes, listings, watchers and messages.

use std::collections::BTreeMap;
use std::thread;

use ctdb_tests::{DEADLINE, TestCluster, cluster, eventually, is_bypassed};
use ctdbd::cluster::Signal;
use libctdb::{
    Client, Database, Delivery, Error, Expect, MAX_PUBLISHED, Subscription, Transaction,
    WatchEvent, Watcher,
};

use crate::attach;

/// For each kind of database, a handle on each node.
fn both_kinds(cluster: &TestCluster) -> [Vec<Database>; 2] {
    let temporary =
        Vec::from_iter(cluster.nodes().into_iter().map(|node| attach(cluster, node, true)));
    temporary[0].client().create_persistent("kept").unwrap();
    let persistent = temporary.iter().map(|db| db.client().attach("kept").unwrap()).collect();
    [temporary, persistent]
}

fn value(db: &Database, key: &[u8]) -> Option<Vec<u8>> {
    db.fetch(key).unwrap().value().map(Vec::from)
}

fn is_message(delivery: Delivery, expected: &[u8]) -> bool {
    matches!(delivery, Delivery::Message { message, .. } if message == expected)
}

fn keys(db: &Database, prefix: &[u8]) -> Vec<Vec<u8>> {
    db.list(prefix).collect::<Result<_, _>>().unwrap()
}

/// Stores the keys, on a temporary database through each node in turn.
fn fill(dbs: &[Database], keys: &[Vec<u8>]) {
    if dbs[0].is_persistent() {
        let mut all = Transaction::new();
        keys.iter().for_each(|key| _ = all.store(key, b"v"));
        dbs[0].commit(&all).unwrap();
        return;
    }
    keys.iter().zip(dbs.iter().cycle()).for_each(|(key, db)| db.store(key, b"v").unwrap());
}

#[test]
fn an_update_that_is_unmet_or_invalid_changes_nothing() {
    for dbs in both_kinds(&cluster!(2)) {
        let is_unmet = |result| matches!(result, Err(Error::Unmet(_)));
        assert!(is_unmet(dbs[0].store_if(b"k", b"x", Expect::Value(b""))));
        dbs[0].store_if(b"k", b"a", Expect::Missing).unwrap();
        let first = dbs[1].fetch(b"k").unwrap().rsn();
        dbs[1].store_if(b"k", b"b", Expect::Rsn(first)).unwrap();
        for db in &dbs {
            for wrong in
                [Expect::Missing, Expect::Value(b"a"), Expect::Rsn(first), Expect::Rsn(u64::MAX)]
            {
                assert!(
                    is_unmet(db.store_if(b"k", b"5", wrong)) && is_unmet(db.delete_if(b"k", wrong))
                );
            }
            assert!(
                db.increment(b"k", 1).unwrap_err().to_string().contains("not a decimal number")
            );
            assert_eq!(value(db, b"k").unwrap(), b"b");
        }
        dbs[0].delete_if(b"k", Expect::Value(b"b")).unwrap();
        assert_eq!(dbs[1].increment(b"k", i64::MAX), Ok(i64::MAX));
        assert!(
            dbs.iter().all(|db| db
                .increment(b"k", 1)
                .unwrap_err()
                .to_string()
                .contains("overflow"))
        );
        assert_eq!(dbs[0].increment(b"k", i64::MIN), Ok(-1));
    }
}

#[test]
fn increments_from_all_nodes_get_each_sum_once_in_one_request_through_a_recovery() {
    let cluster = cluster!(3);
    for dbs in both_kinds(&cluster) {
        let requests = || dbs.iter().map(|db| db.client().stats().socket).sum::<u64>();
        let before = requests();
        let mut sums: Vec<i64> = thread::scope(|scope| {
            let count =
                |db: &Database| Vec::from_iter((0..50).map(|_| db.increment(b"n", 1).unwrap()));
            let threads =
                Vec::from_iter(dbs.iter().chain(&dbs).map(|db| scope.spawn(move || count(db))));
            cluster.recover(1);
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });
        sums.sort_unstable();
        assert_eq!(sums, Vec::from_iter(1..=300));
        assert!(requests() - before <= 300, "{} requests", requests() - before);
    }
}

#[test]
fn updates_take_the_bypass_except_under_a_prefix_that_is_watched() {
    let cluster = cluster!(2);
    let (db, other) = (attach(&cluster, 0, true), attach(&cluster, 1, true));
    let is_local = |key: &[u8]| {
        is_bypassed(&db, || {
            let sum = db.increment(key, 1).unwrap().to_string();
            db.store_if(key, b"0", Expect::Value(sum.as_bytes())).unwrap();
        })
    };
    eventually(DEADLINE, || is_local(b"a/n") && is_local(b"b/n"));
    let mut watcher = other.watch_prefix(b"a/").unwrap();
    while !matches!(watcher.wait(DEADLINE).unwrap().unwrap(), WatchEvent::CaughtUp) {}
    eventually(DEADLINE, || is_local(b"b/n"));
    assert!(!is_local(b"a/n"));
    drop(watcher);
    eventually(DEADLINE, || is_local(b"a/n"));
}

#[test]
fn a_listing_is_sorted_over_many_pages_even_for_keys_that_are_stored_under_a_hash() {
    let cluster = cluster!(3, |config| config.shards = 2);
    let short =
        (0..5000u32).map(|n| [&b"k"[..], &n.wrapping_mul(0x9e37_79b9).to_be_bytes()].concat());
    let long = (0..1500).map(|n| [vec![b'l'; 465 + n % 50], n.to_string().into()].concat());
    let edges = [&b""[..], b"\0", b"k", b"k\xff\xff\xff\xff\xff", b"\xff"].map(Vec::from);
    let mut all: Vec<_> = short.chain(long).chain(edges).collect();
    all.sort_unstable();
    for dbs in both_kinds(&cluster) {
        fill(&dbs, &all);
        dbs[1].store(b"gone", b"").and_then(|()| dbs[1].delete(b"gone")).unwrap();
        let mut listing = dbs[2].list(b"");
        let mut listed: Vec<_> = listing.by_ref().take(2000).map(Result::unwrap).collect();
        cluster.recover(0);
        listed.extend(listing.map(Result::unwrap));
        assert!(listed == all, "{} of {} keys", listed.len(), all.len());
        for prefix in [&b"k"[..], b"k\xff", b"\0", b"m", &[b'l'; 475], &[b'l'; 510]] {
            assert!(
                keys(&dbs[0], prefix).iter().eq(all.iter().filter(|it| it.starts_with(prefix)))
            );
        }
        assert_eq!(dbs[0].list(b"").after(&all[5900]).next(), Some(Ok(all[5901].clone())));
    }
}

/// Applies events to `copy` until it has caught up and `is_done`. Returns how often it fell behind.
fn follow(
    watcher: &mut Watcher,
    copy: &mut BTreeMap<Vec<u8>, Vec<u8>>,
    is_done: impl Fn(&BTreeMap<Vec<u8>, Vec<u8>>) -> bool,
) -> usize {
    let (mut falls, mut is_behind) = (0, false);
    while is_behind || !is_done(copy) {
        match watcher.wait(DEADLINE).unwrap().expect("the watcher is silent") {
            WatchEvent::Changed { key, record, .. } => match record.value() {
                Some(value) => drop(copy.insert(key, value.into())),
                None => drop(copy.remove(&key)),
            },
            WatchEvent::FellBehind => {
                (falls, is_behind, *copy) = (falls + 1, true, BTreeMap::new())
            }
            _ => is_behind = false,
        }
    }
    falls
}

#[test]
fn a_watcher_that_falls_behind_or_loses_its_daemon_is_told_and_catches_up() {
    let mut cluster = cluster!(2);
    for dbs in both_kinds(&cluster) {
        let (mut copy, long) = (BTreeMap::new(), vec![b'w'; 4096]);
        dbs[0].store(b"w1", b"old").and_then(|()| dbs[0].store(b"x", b"other")).unwrap();
        let mut watcher = dbs[1].watch_prefix(b"w").unwrap();
        follow(&mut watcher, &mut copy, |copy| !copy.is_empty());
        dbs[0].store(b"w2", b"new").and_then(|()| dbs[1].delete(b"w1")).unwrap();
        let is_new = |copy: &BTreeMap<Vec<u8>, _>| copy.keys().eq([b"w2"]);
        assert_eq!(follow(&mut watcher, &mut copy, is_new), 0);

        // These are over 16 MiB of keys.
        (0..2).for_each(|_| fill(&dbs[..1], &vec![long.clone(); 2200]));
        dbs[0].store(b"w3", b"last").unwrap();
        assert_eq!(follow(&mut watcher, &mut copy, |copy| copy.len() == 3), 1);

        cluster.signal(1, Signal::SIGTERM).unwrap();
        cluster.revive(1, Signal::SIGTERM);
        dbs[0].delete(&long).unwrap();
        assert!(follow(&mut watcher, &mut copy, |copy| copy.len() == 2) >= 1);
        assert!(copy.keys().eq([b"w2", b"w3"]));
    }
}

fn next(subscription: &mut Subscription) -> Delivery {
    subscription.wait(DEADLINE).unwrap().expect("the subscription is silent")
}

#[test]
fn each_senders_messages_arrive_in_order_while_another_node_is_lost() {
    let mut cluster = cluster!(3);
    let [a, b, c] = [0, 1, 2].map(|node| attach(&cluster, node, false).client().clone());
    let mut subscriptions = [&a, &b, &c].map(|client| client.subscribe("news").unwrap());
    for n in 0..400u32 {
        if n == 200 {
            cluster.signal(2, Signal::SIGKILL).unwrap();
        }
        if n == 300 {
            cluster.revive(2, Signal::SIGKILL);
        }
        a.publish("new", b"another topic").unwrap();
        for (sender, client) in [&a, &b].into_iter().enumerate() {
            client.publish("news", &[&[sender as u8][..], &n.to_be_bytes()].concat()).unwrap();
        }
    }
    for subscription in &mut subscriptions[..2] {
        let mut counts = [0u32; 2];
        while counts != [400; 2] {
            let Delivery::Message { message, .. } = next(subscription) else { panic!("a gap") };
            let count = &mut counts[usize::from(message[0])];
            assert_eq!(message[1..], count.to_be_bytes());
            *count += 1;
        }
    }
    while next(&mut subscriptions[2]) != Delivery::Missed(None) {}
    a.publish("news", b"again").unwrap();
    while !is_message(next(&mut subscriptions[2]), b"again") {}
}

#[test]
fn a_slow_subscriber_is_told_how_many_it_missed_and_delays_nobody() {
    let cluster = cluster!(1);
    let client = Client::connect_to(cluster.socket(0)).unwrap();
    let [mut slow, mut quick] = [(); 2].map(|()| client.subscribe("large").unwrap());
    let message = |n| vec![n; MAX_PUBLISHED];
    for n in 0..20 {
        client.publish("large", &message(n)).unwrap();
        assert!(is_message(next(&mut quick), &message(n)));
    }
    assert_eq!(next(&mut slow), Delivery::Missed(Some(5)));
    assert!((5..20).all(|n| is_message(next(&mut slow), &message(n))));
}

#[test]
fn bad_topics_and_too_many_subscriptions_are_refused() {
    let cluster = cluster!(1);
    let client = Client::connect_to(cluster.socket(0)).unwrap();
    assert!(matches!(client.subscribe(""), Err(Error::Invalid(_))));
    assert!(matches!(client.publish("", b""), Err(Error::Invalid(_))));
    assert!(matches!(client.publish(&"t".repeat(256), b""), Err(Error::TooLarge(_))));
    assert!(matches!(client.publish("t", &vec![0; MAX_PUBLISHED + 1]), Err(Error::TooLarge(_))));
    let mut all = Vec::from_iter((0..256).map(|n| client.subscribe(&n.to_string()).unwrap()));
    assert!(matches!(client.subscribe("more"), Err(Error::Overloaded(_))));
    all.pop();
    client.subscribe("more").unwrap();
}

#[test]
fn a_handle_whose_name_has_become_persistent_lists_it_and_says_why_it_cannot_watch() {
    let mut cluster = cluster!(1);
    let stale = attach(&cluster, 0, false);
    cluster.stop(0).unwrap();
    cluster.up().unwrap();
    let client = Client::builder().socket(cluster.socket(0)).connect().unwrap();
    client.create_persistent(stale.name()).unwrap().store(b"key", b"value").unwrap();
    assert_eq!(keys(&stale, b""), [b"key"]);
    let refusal = stale.watch_prefix(b"").unwrap().wait(DEADLINE).unwrap_err();
    assert!(refusal.to_string().contains("attach it again"), "{refusal}");
}
