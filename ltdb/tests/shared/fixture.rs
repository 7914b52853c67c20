//! An LTDB whose node owns every key, and short ways to use it from both sides.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use ctdb_protocol::message::Op;
use ctdb_protocol::vnnmap::VnnRange;
use ctdb_protocol::{ClientId, DbId, Rsn, Time, Vnn};
use ltdb::condition::BuiltIn;
use ltdb::shared::{Bypass, Geometry, SharedStore, now};
use ltdb::{Call, Change, Cursor, Edit, Header, Key, Record, Store, Verdict, View};
use tempfile::TempDir;

pub const DB: DbId = DbId(7);
pub const VNN: Vnn = Vnn(1);
pub const FETCH: Op<&[u8]> = Op::Fetch { after: None };
pub const ONE_SHARD: Geometry = Geometry { shards: 1, shard_bytes: 256 << 20 };
const DEADLINE: Duration = Duration::from_secs(120);

pub fn key(bytes: &[u8]) -> Key<'_> {
    Key::new(DB, bytes)
}

pub fn view() -> View {
    let span = VnnRange { first: VNN, count: 1 };
    View { lease: now() + 5 * DEADLINE, vnn: VNN, span, floor: Rsn(0) }
}

pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        thread::yield_now();
    }
}

pub struct Ltdb {
    pub store: SharedStore,
    pub dir: PathBuf,
    /// The time that the store is told. It moves only when a test moves it.
    pub time: Time,
    clients: u64,
    _home: TempDir,
}

impl Ltdb {
    pub fn new(geometry: Geometry) -> Self {
        Self::under("/dev/shm".as_ref(), geometry)
    }

    pub fn under(parent: &Path, geometry: Geometry) -> Self {
        let home = TempDir::new_in(parent).unwrap();
        let dir = home.path().join("ltdb");
        let mut store = SharedStore::create(&dir, geometry, None).unwrap();
        store.show(view());
        Self { store, dir, time: Time::ZERO, clients: 0, _home: home }
    }

    pub fn assign_slot(&mut self) -> (ClientId, u32) {
        self.clients += 1;
        let id = ClientId(self.clients);
        (id, self.store.assign_client_slot(id).unwrap())
    }

    pub fn client(&mut self) -> Client {
        let (id, slot) = self.assign_slot();
        Client { id, bypass: Bypass::open(&self.dir, slot, id).unwrap() }
    }

    /// Enters a shard without letting time pass, so nobody is expelled.
    pub fn enter(&mut self, shard: usize) {
        wait_until("the daemon gets in", || self.store.try_enter(shard, self.time));
    }

    /// Enters a shard, and expels any client that is found in the same operation twice.
    pub fn enter_by_expelling(&mut self, shard: usize) {
        wait_until("the daemon gets in", || {
            self.time += ltdb::shared::STALL_TIMEOUT;
            self.store.try_enter(shard, self.time)
        });
    }

    /// Runs the background work until there is no more.
    pub fn finish_maintenance(&mut self) {
        wait_until("the store is at rest", || {
            self.store.maintain(self.time).inspect(|&next| self.time = next).is_none()
        });
    }

    pub fn apply(&mut self, name: &[u8], change: Change) {
        self.enter(key(name).shard(self.store.shards()));
        self.store.apply(&key(name), change);
        self.store.leave();
    }

    pub fn put(&mut self, name: &[u8], value: &[u8]) {
        let header = Header { dmaster: VNN, ..Header::default() };
        self.apply(name, Change::Edit(header, Edit::Replace { value: Some(value), pieces: &[] }));
    }

    pub fn get(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        self.enter(key(name).shard(self.store.shards()));
        let value = self.store.get(&key(name)).and_then(|record| record.value.map(Vec::from));
        self.store.leave();
        value
    }

    pub fn has_room(&mut self, name: &[u8], bytes: usize) -> bool {
        self.enter(key(name).shard(self.store.shards()));
        let room = self.store.has_room(bytes);
        self.store.leave();
        room
    }

    pub fn for_each_record(&mut self, mut visit: impl FnMut(Key, &Record)) {
        for shard in 0..self.store.shards() {
            self.enter(shard);
            assert!(self.store.scan(&mut Cursor::default(), |key, record| {
                visit(key, record);
                ControlFlow::Continue(())
            }));
        }
        self.store.leave();
    }
}

pub struct Client {
    pub id: ClientId,
    pub bypass: Bypass,
}

impl Client {
    pub fn call<'a>(&self, op: Op<&'a [u8]>) -> Call<'a> {
        Call { db: DB, client: self.id, ticket: 1, op, in_doubt: None }
    }

    pub fn run<R>(
        &self,
        name: &[u8],
        op: Op<&[u8]>,
        inspect: impl FnMut(Verdict) -> R,
    ) -> Option<R> {
        self.bypass.run(&key(name), &self.call(op), &BuiltIn, inspect)
    }

    /// Whether the bypass did `op`, and neither blocked nor refused it.
    pub fn succeeds(&self, name: &[u8], op: Op<&[u8]>) -> bool {
        self.run(name, op, |verdict| matches!(verdict, Verdict::Done(_) | Verdict::Read(_)))
            == Some(true)
    }

    pub fn put(&self, name: &[u8], value: &[u8]) -> bool {
        self.succeeds(name, Op::Store { value })
    }

    /// The value, or `None` if there is none or the bypass missed.
    pub fn get(&self, name: &[u8]) -> Option<Vec<u8>> {
        self.run(name, FETCH, |verdict| match verdict {
            Verdict::Read(image) => image.value.map(Vec::from),
            other => panic!("a fetch came to {other:?}"),
        })?
    }
}
