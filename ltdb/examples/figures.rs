//! Measures the LTDB by itself, for `docs/ltdb.md`. Times are CPU time, the best of nine rounds.

use std::hint::black_box;
use std::ops::ControlFlow;
use std::thread;
use std::time::Duration;

use ctdb_protocol::message::Op;
use ctdb_protocol::vnnmap::VnnRange;
use ctdb_protocol::{ClientId, ConditionId, DbId, Rsn, Time, Vnn};
use ltdb::condition::BuiltIn;
use ltdb::shared::{Bypass, Geometry, SharedStore, now};
use ltdb::{Call, Change, Cursor, Edit, Header, Key, Store, Verdict, View};
use nix::time::{ClockId, clock_gettime};
use tempfile::TempDir;

const DB: DbId = DbId(1);
const VALUE: &[u8] = &[7; 100];
const KEYS: usize = 10_000;

fn ltdb() -> (SharedStore, TempDir) {
    let home = TempDir::new_in("/dev/shm").unwrap();
    let mut store =
        SharedStore::create(&home.path().join("ltdb"), Geometry::default(), None).unwrap();
    let span = VnnRange { first: Vnn(1), count: 1 };
    store.show(View { lease: Time(u64::MAX), vnn: Vnn(1), span, floor: Rsn(0) });
    (store, home)
}

fn key(number: usize) -> [u8; 24] {
    let mut key = [b'k'; 24];
    key[16..].copy_from_slice(&fastrand::Rng::with_seed(number as u64).u64(..).to_le_bytes());
    key
}

/// Prints the time of one of the `count` operations that `round` does.
fn measure(what: &str, count: usize, mut round: impl FnMut()) {
    let cpu = || Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap());
    let times = (0..9).map(|_| {
        let start = cpu();
        round();
        cpu() - start
    });
    println!("{what:<44}{:>8.0} ns", times.min().unwrap().as_nanos() as f64 / count as f64);
}

#[inline(always)]
fn run(bypass: &Bypass, client: ClientId, key: &[u8], op: Op<&[u8]>) {
    let call = Call { db: DB, client, ticket: 1, op, in_doubt: None };
    let mut copy = [0; 100];
    let mut inspect = |verdict: Verdict| match verdict {
        Verdict::Read(image) => black_box(&mut copy).copy_from_slice(image.value.unwrap()),
        other => assert!(matches!(other, Verdict::Done(_))),
    };
    while bypass.run(&Key::new(DB, key), &call, &BuiltIn, &mut inspect).is_none() {}
}

fn at_random(what: &str, keys: &[[u8; 24]], mut operation: impl FnMut(&[u8])) {
    const COUNT: usize = 200_000;
    let mut rng = fastrand::Rng::new();
    measure(what, COUNT, || (0..COUNT).for_each(|_| operation(&keys[rng.usize(..keys.len())])));
}

fn speed() {
    let (mut store, home) = ltdb();
    let [(a, first), (b, second)] = [1, 2].map(ClientId).map(|id| {
        (
            id,
            Bypass::open(&home.path().join("ltdb"), store.assign_client_slot(id).unwrap(), id)
                .unwrap(),
        )
    });
    let keys: Vec<_> = (0..KEYS).map(key).collect();
    let (put, get) = (Op::Store { value: VALUE }, Op::Fetch { after: None });
    keys.iter().for_each(|key| run(&first, a, key, put));

    at_random("the clock alone", &keys, |_| _ = black_box(now()));
    at_random("read", &keys, |key| run(&first, a, key, get));
    at_random("store", &keys, |key| run(&first, a, key, put));
    at_random("lock, then store", &keys, |key| {
        run(&first, a, key, Op::FetchLocked { lock_ms: 1000, after: None });
        run(&first, a, key, Op::StoreUnlock { value: Some(VALUE) });
    });
    thread::scope(|scope| {
        let (what, (mine, theirs)) = ("store, beside another client", keys.split_at(KEYS / 2));
        scope.spawn(|| at_random(what, theirs, |key| run(&second, b, key, put)));
        at_random(what, mine, |key| run(&first, a, key, put));
    });
    at_random("daemon: enter, get, apply, leave", &keys, |key| {
        let key = Key::new(DB, key);
        assert!(store.try_enter(key.shard(store.shards()), Time::ZERO));
        let header = store.get(&key).unwrap().header;
        store.apply(&key, Change::Header(header));
        store.leave();
    });
    measure("daemon: scan, for for_each_record record", KEYS, || {
        for shard in 0..store.shards() {
            assert!(store.try_enter(shard, Time::ZERO));
            store.scan(&mut Cursor::default(), |key, record| {
                black_box((key, record));
                ControlFlow::Continue(())
            });
        }
        store.leave();
    });
    let (condition, data) = (ConditionId::UNIQUE, &VALUE[..32]);
    at_random("append, then remove", &keys, |key| {
        run(&first, a, key, Op::Append { condition, data, checked_at: None });
        run(&first, a, key, Op::Remove { condition, data, piece: None });
    });
    let mut fresh = (KEYS..).map(key);
    measure("create", KEYS, || fresh.by_ref().take(KEYS).for_each(|key| run(&first, a, &key, put)));
}

/// One node of three creates all the records, and the other two are LMASTER for a third each.
fn memory() {
    let mut nodes = [ltdb(), ltdb(), ltdb()];
    for bytes in (0..1_000_000).map(key) {
        let key = Key::new(DB, &bytes);
        let value = Edit::Replace { value: Some(VALUE), pieces: &[] };
        let entry = (key.hash.lmaster(3) as usize, Change::Header(Header::default()));
        for (node, change) in [entry, (0, Change::Edit(Header::default(), value))] {
            let store = &mut nodes[node].0;
            assert!(store.try_enter(key.shard(store.shards()), Time::ZERO));
            store.apply(&key, change);
            store.leave();
        }
    }
    let bytes: u64 = nodes.iter().map(|(store, _)| store.usage().bytes).sum();
    println!("{:<44}{:>8} MB", "1,000,000 records on three nodes", bytes / 1_000_000);
    println!("{:<44}{:>8} kB", "an empty LTDB", ltdb().0.usage().bytes / 1000);
}

fn main() {
    speed();
    memory();
}
