//! Reads this node's LTDB for the tool's questions, without moving a record or counting an access.
//!
//! A scan is done in slices. Each slice returns the position from which the tool asks for the next.

use std::ops::ControlFlow;
use std::time::Duration;

use bytes::Bytes;
use ctdb_core::{Files, State};
use ctdb_protocol::inquiry::{
    Blob, Contents, Count, Entry, LocateAnswer, Location, MAX_KEYS, Page, Piece, RecordView,
    ScanPosition, Version, Waiter,
};
use ctdb_protocol::limits::MAX_KEY;
use ctdb_protocol::message::{Failure, Op};
use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{ClientId, ConditionId, DbId, Generation, NodeId, Time, Vnn};
use ltdb::{Cursor, Flags, Guard, Key, Record, Store, View};

use crate::clients::{invalid, unavailable};
use crate::core::Core;

/// A slice ends after it has visited this many records, or taken this many bytes.
const SLICE_RECORDS: usize = 1024;
const SLICE_BYTES: usize = 64 << 10;
/// The most pieces, and waiters, that a location lists, and the most bytes of each.
const MAX_LISTED: usize = 1000;
const MAX_PIECE_BYTES: usize = 64;
/// How soon to try again for a shard that a client is in, and for a node that does not serve.
const SHARD_RETRY: Duration = Duration::from_micros(50);
const SERVICE_RETRY: Duration = Duration::from_millis(10);

/// Why a question has no answer now.
pub enum NoAnswer {
    RetryIn(Duration),
    Failed(Failure),
}

/// Access to the LTDB for one slice. Dropping it lets the clients back into the shards it entered.
pub struct Reader<'a> {
    core: &'a mut Core,
    topology: Topology,
    now: Time,
}

/// The generation's members, and this node's VNN among them.
struct Topology {
    view: View,
    roster: Roster,
}

impl<'a> Reader<'a> {
    /// Succeeds only while the node serves in `generation`, since a recovery moves records.
    pub fn open(core: &'a mut Core, now: Time, generation: Generation) -> Result<Self, NoAnswer> {
        let status = core.status(now);
        let current = Generation(status.roster.generation);
        if current > generation {
            let why = "a recovery cut in, so the result is not complete; run the command again";
            return Err(NoAnswer::Failed(unavailable(why)));
        }
        if current < generation || status.state != State::Serving {
            return Err(NoAnswer::RetryIn(SERVICE_RETRY));
        }
        Ok(Self { topology: Topology { view: core.view(), roster: status.roster }, core, now })
    }

    pub fn count(&mut self, from: &ScanPosition) -> Result<Page<Count>, NoAnswer> {
        self.scan(from, |topology, key, record, counts: &mut Vec<Count>| {
            if record.header.dmaster == topology.view.vnn && !record.is_vacant() {
                if counts.last().is_none_or(|last| last.db != key.db.0) {
                    counts.push(Count { db: key.db.0, records: 0, bytes: 0 });
                }
                let count = counts.last_mut().expect("an entry for this database was just ensured");
                count.records += 1;
                count.bytes += (key.bytes.len() + record.image().packed_len()) as u64;
            }
            0
        })
    }

    pub fn versions(&mut self, from: &ScanPosition) -> Result<Page<Version>, NoAnswer> {
        self.scan(from, |topology, key, record, versions| {
            if record.header.dmaster != topology.view.vnn {
                return 0;
            }
            versions.push(Version {
                db: key.db.0,
                key: key.bytes.into(),
                rsn: record.header.rsn.0,
            });
            key.bytes.len()
        })
    }

    /// A key has one LMASTER, which keeps an entry for it wherever its record goes. So the lists of
    /// all members name each record once, even while records migrate.
    pub fn list(
        &mut self,
        from: &ScanPosition,
        db: DbId,
        contents: bool,
    ) -> Result<Page<Entry>, NoAnswer> {
        self.scan(from, |topology, key, record, entries| {
            if key.db != db || topology.view.span.lmaster(key.hash) != topology.view.vnn {
                return 0;
            }
            let (entry, size) = topology.entry(&key, Some(record), contents);
            entries.push(entry);
            size
        })
    }

    pub fn inspect(
        &mut self,
        keys: &[Blob],
        db: DbId,
        contents: bool,
    ) -> Result<Vec<Entry>, NoAnswer> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for key in keys.iter().take(MAX_KEYS) {
            let key = match self.enter(db, key) {
                Err(NoAnswer::RetryIn(_)) if !entries.is_empty() => break,
                entered => entered?,
            };
            let (store, files) = self.core.store_and_files();
            let stored = store.get(&key);
            let in_file = stored.and_then(|it| value_in_file(files, &key, &it, self.now));
            let stored = stored.map(|record| with_value(record, &in_file));
            let (entry, size) = self.topology.entry(&key, stored, contents);
            entries.push(entry);
            bytes += size;
            if bytes >= SLICE_BYTES {
                break;
            }
        }
        Ok(entries)
    }

    pub fn locate(&mut self, db: DbId, key: &Blob) -> Result<LocateAnswer, NoAnswer> {
        let key = self.enter(db, key)?;
        let (waiters, waiter_count) =
            self.core.oldest_waiters(db, Bytes::copy_from_slice(key.bytes), MAX_LISTED);
        let (store, files) = self.core.store_and_files();
        let (topology, stored) = (&self.topology, store.get(&key));
        let Some(record) = topology.view.owned(&key, stored) else {
            return Ok(LocateAnswer::Elsewhere(topology.next_to_ask(&key, stored)));
        };
        let in_file = value_in_file(files, &key, &record, self.now);
        let record = with_value(record, &in_file);
        let (mut locked_by, mut read_copies) = (None, Vec::new());
        match record.header.guard {
            Guard::Locked(lock) if lock.deadline > self.now => locked_by = Some(lock.client.into()),
            Guard::Lent(nodes) => read_copies.extend(nodes.iter().map(NodeId::get)),
            Guard::Locked(_) | Guard::Free => {}
        }
        let pieces = record.pieces().map(|it| truncated_piece(it.owner, it.condition, it.data));
        Ok(LocateAnswer::Here(Box::new(Location {
            exists: !record.is_vacant(),
            lmaster: topology.next_to_ask(&key, None),
            dmaster: topology.node(topology.view.vnn).expect("a node that serves is a member"),
            rsn: record.header.rsn.0,
            laccessor: topology.node(record.header.laccessor),
            lacount: record.header.lacount,
            value_bytes: record.value.map(<[u8]>::len),
            locked_by,
            read_copies,
            piece_count: record.pieces().count(),
            pieces: pieces.take(MAX_LISTED).collect(),
            waiter_count,
            waiters: waiters.iter().map(|it| waiter(it.route.client, &it.op)).collect(),
        })))
    }

    fn enter<'k>(&mut self, db: DbId, key: &'k Blob) -> Result<Key<'k>, NoAnswer> {
        if key.0.len() > MAX_KEY {
            return Err(NoAnswer::Failed(invalid(format!("a key has at most {MAX_KEY} bytes"))));
        }
        let (key, store) = (Key::new(db, &key.0), self.core.store_mut());
        let entered = store.try_enter(key.shard(store.shards()), self.now);
        entered.then_some(key).ok_or(NoAnswer::RetryIn(SHARD_RETRY))
    }

    /// Does one slice. `visit` adds to the page, and returns how many bytes it took.
    fn scan<T>(
        &mut self,
        from: &ScanPosition,
        mut visit: impl FnMut(&Topology, Key, Record, &mut Vec<T>) -> usize,
    ) -> Result<Page<T>, NoAnswer> {
        let (mut shard, mut cursor) = (from.shard, Cursor::from(from.cursor.0.clone()));
        let (store, files) = self.core.store_and_files();
        let (mut items, mut records, mut bytes) = (Vec::new(), 0, 0);
        while shard < store.shards() {
            if !store.try_enter(shard, self.now) {
                if shard == from.shard {
                    return Err(NoAnswer::RetryIn(SHARD_RETRY));
                }
                break;
            }
            let finished = store.scan(&mut cursor, |key, record| {
                records += 1;
                let in_file = value_in_file(files, &key, record, self.now);
                bytes += in_file.as_ref().map_or(0, Vec::len) / 8;
                bytes += visit(&self.topology, key, with_value(*record, &in_file), &mut items);
                let full = records >= SLICE_RECORDS || bytes >= SLICE_BYTES;
                if full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
            if !finished {
                break;
            }
            (shard, cursor) = (shard + 1, Cursor::default());
        }
        let next =
            (shard < store.shards()).then(|| ScanPosition { shard, cursor: Blob(cursor.into()) });
        Ok(Page { items, next })
    }
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        self.core.store_mut().leave();
    }
}

impl Topology {
    fn node(&self, vnn: Vnn) -> Option<u8> {
        self.roster.by_vnn(vnn).map(|member| member.peer.node.get())
    }

    /// Only the LMASTER is sure to know the DMASTER, so every other node names the LMASTER.
    fn next_to_ask(&self, key: &Key, stored: Option<Record>) -> u8 {
        let lmaster = self.view.span.lmaster(key.hash);
        let hint = stored.filter(|_| lmaster == self.view.vnn).map(|it| it.header.dmaster);
        hint.and_then(|vnn| self.node(vnn)).or(self.node(lmaster)).expect("an LMASTER is a member")
    }

    /// What this node knows of a key, and about how many bytes that takes.
    fn entry(&self, key: &Key, stored: Option<Record>, contents: bool) -> (Entry, usize) {
        let mut size = key.bytes.len();
        let sighting = match self.view.owned(key, stored) {
            None => RecordView::Elsewhere(self.next_to_ask(key, stored)),
            Some(record) if record.is_vacant() => RecordView::Missing,
            // A fetch gives the value in Samba's file an RSN, which it lacks until then.
            Some(record) if record.header.flags.has(Flags::CHECKED_OUT) => RecordView::Withheld,
            Some(record) if contents && record.image().packed_len() <= SLICE_BYTES => {
                size += record.image().packed_len();
                let pieces = record.pieces().map(|it| piece(it.owner, it.condition, it.data));
                let (rsn, value) = (record.header.rsn.0, record.value.map(Blob::from));
                RecordView::Whole(Contents { rsn, value, pieces: pieces.collect() })
            }
            Some(_) => RecordView::Withheld,
        };
        (Entry { key: key.bytes.into(), sighting }, size)
    }
}

/// The value that a record has in Samba's file, if it is checked out for writing. While a process
/// has the record locked its value is unknown, and a stand-in keeps it from counting as missing.
fn value_in_file(files: &mut impl Files, key: &Key, record: &Record, now: Time) -> Option<Vec<u8>> {
    let last_known = || Some(record.value.unwrap_or(&[0]).into());
    let is_checked_out = record.header.flags.has(Flags::CHECKED_OUT);
    is_checked_out.then(|| files.read(key, now).unwrap_or_else(|_| last_known()))?
}

fn with_value<'a>(record: Record<'a>, in_file: &'a Option<Vec<u8>>) -> Record<'a> {
    let Some(value) = in_file.as_deref() else { return record };
    Record { value: (!value.is_empty()).then_some(value), ..record }
}

fn piece(owner: ClientId, condition: ConditionId, data: &[u8]) -> Piece {
    Piece { who: owner.into(), condition: condition.0, data: data.into() }
}

fn truncated_piece(owner: ClientId, condition: ConditionId, data: &[u8]) -> Piece {
    piece(owner, condition, &data[..data.len().min(MAX_PIECE_BYTES)])
}

fn waiter(client: ClientId, op: &Op) -> Waiter {
    let (wants, piece) = match op {
        Op::Append { .. } if op.is_update() => ("store", None),
        Op::Append { condition, data, .. } => {
            ("append", Some(truncated_piece(client, *condition, data)))
        }
        Op::FetchLocked { .. } => ("lock", None),
        Op::Fetch { .. } => ("watch", None),
        Op::Store { .. } | Op::StoreUnlock { .. } => ("store", None),
        Op::Delete => ("delete", None),
        Op::Unlock | Op::Remove { .. } => ("release", None),
    };
    Waiter { who: client.into(), wants: wants.into(), piece }
}
