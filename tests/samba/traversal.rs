//! Walks over all records of a temporary database.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ctdb_tests::TestCluster;

use super::client::control::TRAVERSE;
use super::client::{Connection, HEADER, word, words};
use super::process::{Process, start};

/// Each traversal has its own srvid, since all that register one get its messages.
static NEXT_SRVID: AtomicU64 = AtomicU64::new(1 << 40);
const REQID: u32 = 99;

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

struct Traversal {
    connection: Connection,
    seen: Records,
}

impl Traversal {
    fn begin(cluster: &TestCluster, node: usize, db: u32) -> Self {
        let srvid = NEXT_SRVID.fetch_add(1, Relaxed);
        let mut connection = Connection::to(cluster, node).registered(srvid);
        connection.send(TRAVERSE, 0, &[&words(&[db, REQID])[..], &srvid.to_ne_bytes()].concat());
        let reply = connection.read().unwrap();
        assert_eq!((word(&reply, 16), word(&reply, 32)), (8, 0), "the reply comes first");
        Self { connection, seen: Records::new() }
    }

    /// Takes the next record, and returns false at the end.
    fn step(&mut self) -> bool {
        let (_, packed) = self.connection.message();
        assert_eq!((word(&packed, 0) as usize, word(&packed, 4)), (packed.len(), REQID));
        let (key, data) = packed[16..].split_at(word(&packed, 8) as usize);
        assert_eq!(data.len(), word(&packed, 12) as usize);
        if data.is_empty() {
            return false;
        }
        assert_eq!(self.seen.insert(key.into(), data[HEADER..].into()), None, "seen twice");
        true
    }

    fn finish(mut self) -> Records {
        while self.step() {}
        self.seen
    }
}

#[test]
fn a_traversal_has_each_record_with_a_value_wherever_it_is() {
    let Some(cluster) = start(3, |_| ()) else { return };
    let mut all = [0, 1, 2].map(|node| Process::new(&cluster, node));
    assert_eq!(Traversal::begin(&cluster, 0, all[0].db).finish(), Records::new());
    let mut expected = Records::new();
    for n in 0..60 {
        let (key, value) = (vec![b'k'; n], words(&[n as u32]).repeat(n % 4));
        all[n % 3].write(&key, b"old");
        all[n / 3 % 3].write(&key, &value);
        if n % 5 == 0 {
            all[n % 3].read(&key);
        }
        expected.extend((!value.is_empty()).then_some((key, value)));
    }
    for node in 0..3 {
        assert_eq!(Traversal::begin(&cluster, node, all[0].db).finish(), expected);
    }
}

#[test]
fn a_traversal_waits_for_a_slow_reader_and_outlasts_a_recovery_and_a_node() {
    let Some(mut cluster) = start(3, |_| ()) else { return };
    let mut process = Process::new(&cluster, 0);
    // These are several times what the daemon queues for a reader.
    let mut expected =
        Records::from_iter((0..600).map(|n| (words(&[n]), words(&[n]).repeat(2000))));
    expected.iter().for_each(|(key, value)| process.write(key, value));

    let mut traversal = Traversal::begin(&cluster, 0, process.db);
    drop(Traversal::begin(&cluster, 0, process.db));
    assert!(traversal.step());
    cluster.recover(1);
    (0..200).for_each(|_| assert!(traversal.step()));
    cluster.stop(2).unwrap();
    // Had the daemon not waited, it would have fetched the old values of all records by now.
    for (key, value) in expected.iter_mut().filter(|it| !traversal.seen.contains_key(it.0)) {
        value.push(0);
        process.write(key, value);
    }
    let seen = traversal.finish();
    assert!(seen.keys().eq(expected.keys()));
    assert!(seen.iter().all(|(key, value)| value[..8000] == expected[key][..8000]));
    assert!(seen.values().any(|value| value.len() > 8000));
}
