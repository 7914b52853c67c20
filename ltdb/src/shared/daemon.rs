//! The LTDB from the daemon's side: the [`Store`] over all shards, and the client slots.

use std::collections::VecDeque;
use std::fs::File;
use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::{fmt, slice};

use ctdb_protocol::data::PrefixFilter;
use ctdb_protocol::{ClientId, FastMap, Time};

use super::cell;
use super::error::Error;
use super::files::{self, Directory};
use super::limits::{CLIENT_SLOTS, Geometry};
use super::node::{self, NodeControl};
use super::report::{Incident, Incidents, Usage};
use super::shard::{Shard, ShardConfig};
use crate::bypass::View;
use crate::guarded::page_size;
use crate::index::{Indexes, PieceIndex};
use crate::record::{Change, Edit, Header, Key, Record};
use crate::store::{Cursor, Store};

/// The most that is taken on the heap in advance of the room that compacting will make, or for the
/// headers of other nodes' records.
const MAX_ADVANCE: usize = 64 << 20;
/// How much of that room is left for a new epoch's control file, and for a shard's reserve.
const ADVANCE_MARGIN: usize = 512 << 10;
/// The least size of a shard, in the system's pages. That is 1 MiB on most machines.
const MIN_SHARD_PAGES: usize = 256;

/// A [`Store`] in shared memory. Dropping it shuts all clients out, and removes its files.
pub struct SharedStore {
    shards: Vec<Shard>,
    entered: Option<usize>,
    client_slots: FastMap<ClientId, u32>,
    free_slots: VecDeque<u32>,
    config: ShardConfig,
    incidents: Incidents,
    indexes: Indexes,
    /// Whether data has been accepted in advance of its room, since the last maintenance.
    owes_room: bool,
    last_refusal: Option<Time>,
}

impl SharedStore {
    /// Makes an empty LTDB in the new directory `dir`, open to its owner and to `group`.
    ///
    /// The caller must make sure that no other user can rename or replace things in `dir`'s parent.
    pub fn create(dir: &Path, geometry: Geometry, group: Option<u32>) -> Result<Self, Error> {
        if !geometry.is_valid() {
            return Err(Error::Geometry(geometry));
        }
        // Reserves are counted in pages, and with large ones would leave a small shard no room.
        let shard_bytes = geometry.shard_bytes.max(MIN_SHARD_PAGES * page_size());
        let (shards, geometry) = (geometry.shards, Geometry { shard_bytes, ..geometry });
        let directory = Directory::create(dir, group)?;
        let node = NodeControl::create(&directory, geometry)?;
        let config = ShardConfig { node, directory, shard_bytes };
        Ok(Self {
            shards: (0..shards)
                .map(|index| Shard::create(index, &config))
                .collect::<Result<_, _>>()?,
            entered: None,
            last_refusal: None,
            client_slots: FastMap::default(),
            free_slots: (0..CLIENT_SLOTS as u32).collect(),
            config,
            incidents: Incidents::default(),
            indexes: Indexes::default(),
            owes_room: false,
        })
    }

    /// Assigns `client` a slot to open a [`super::Bypass`] with, until [`Store::dismiss`]. Returns
    /// `None` if all slots are taken.
    pub fn assign_client_slot(&mut self, client: ClientId) -> Option<u32> {
        if let Some(&slot) = self.client_slots.get(&client) {
            return Some(slot);
        }
        let slot = self.free_slots.pop_front()?;
        self.config.node.client_slots[slot as usize].assign(client);
        self.client_slots.insert(client, slot);
        Some(slot)
    }

    /// Undoes the operation that the dead `client` was in the middle of, and frees its shard locks
    /// and latches. Call this before or after [`Store::dismiss`].
    ///
    /// The kernel must have confirmed that the client's process is gone.
    pub fn clean_up_after(&mut self, client: ClientId) {
        self.shards.iter_mut().for_each(|shard| shard.clean_up_after(client, &mut self.incidents));
    }

    /// Leaves the current shard, and does a short slice of background work if there is any. Returns
    /// when it next wants to run. Call it at least every 100 ms besides.
    pub fn maintain(&mut self, now: Time) -> Option<Time> {
        self.leave();
        self.owes_room = false;
        let scarce = self.shards.iter().any(Shard::lacks_room);
        let mut next = None;
        for shard in &mut self.shards {
            next = next
                .into_iter()
                .chain(shard.maintain(now, scarce, &self.config, &mut self.incidents))
                .min();
            if next == Some(now) {
                break;
            }
        }
        next
    }

    /// Whether [`Self::maintain`] should run at once, since accepted data waits for room.
    pub fn owes_room(&self) -> bool {
        self.owes_room
    }

    /// The oldest incident that has not been polled yet.
    pub fn poll_incident(&mut self) -> Option<Incident> {
        self.incidents.poll()
    }

    /// What the LTDB held when the daemon last left a shard, and how much it has been used.
    pub fn usage(&self) -> Usage {
        let mut usage = Usage { bytes: size_of::<NodeControl>() as u64, ..Usage::default() };
        self.shards.iter().for_each(|shard| shard.add_usage(&mut usage));
        usage
    }

    /// Whether the files are on tmpfs. Elsewhere they work, but the kernel writes them to disk.
    pub fn is_ramdisk(&self) -> bool {
        self.config.directory.is_ramdisk()
    }

    /// Opens the file that has the lease, for [`Self::end_lease`].
    pub fn open_lease(&self) -> Result<File, Error> {
        files::open(&self.config.directory.path().join(node::FILE))
    }

    /// Shuts all clients out of an LTDB whose daemon is dead.
    pub fn end_lease(file: &File) -> Result<(), Error> {
        NodeControl::end_lease(file)
    }

    /// Whether the file by which clients find the LTDB is still there.
    pub fn can_be_opened(&self) -> bool {
        self.config.directory.path().join(node::FILE).exists()
    }

    /// Makes the directory again if somebody has removed it, so that shards can get new files.
    /// The caller must make sure of its parent, as for [`Self::create`].
    pub fn restore_directory(&self) -> Result<(), Error> {
        self.config.directory.restore()
    }

    /// When there was last no room for something.
    pub fn last_refusal(&self) -> Option<Time> {
        self.last_refusal
    }

    /// Whether the current shard can take `bytes` more once deleted records' memory is given back.
    /// Until then they wait on the heap, so that no request is refused for dead data.
    #[cold]
    fn will_have_room(&mut self, bytes: usize) -> bool {
        let advance = bytes.saturating_add(self.spilled_bytes());
        let reclaimable = || self.shards.iter().map(Shard::reclaimable).sum::<usize>();
        let fits_ramdisk = advance <= MAX_ADVANCE
            && advance + ADVANCE_MARGIN
                <= self.config.directory.free_bytes().saturating_add(reclaimable());
        let fits = fits_ramdisk
            && self.current().size_when_compact() + bytes + ADVANCE_MARGIN
                <= self.config.shard_bytes;
        self.owes_room |= fits;
        if !fits {
            self.last_refusal = Some(crate::clock::now());
        }
        fits
    }

    fn spilled_bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.records.spilled_bytes()).sum()
    }

    fn current(&mut self) -> &mut Shard {
        &mut self.shards[self.entered.expect("the daemon is inside a shard")]
    }

    fn write(&mut self, key: &Key, change: &Change) {
        let shard = self.shard_of(key);
        if self.shards[shard].records.apply(key, change) {
            self.config.node.shards[shard].flag_garbage();
        }
    }

    /// The number of the current shard, which must be that of `key`.
    fn shard_of(&self, key: &Key) -> usize {
        let shard = key.shard(self.shards.len());
        assert_eq!(self.entered, Some(shard), "outside the key's shard");
        shard
    }
}

impl Store for SharedStore {
    fn shards(&self) -> usize {
        self.shards.len()
    }

    fn try_enter(&mut self, shard: usize, now: Time) -> bool {
        if self.entered != Some(shard) {
            self.leave();
            self.entered = self.shards[shard]
                .try_enter(now, &self.config, &mut self.incidents)
                .then_some(shard);
        }
        self.entered.is_some()
    }

    fn leave(&mut self) {
        if let Some(shard) = self.entered.take() {
            self.shards[shard].leave();
        }
    }

    fn get(&mut self, key: &Key) -> Option<Record<'_>> {
        let shard = self.shard_of(key);
        self.shards[shard].records.get(key)
    }

    fn get_indexed(&mut self, key: &Key) -> (Option<Record<'_>>, Option<&mut PieceIndex>) {
        let shard = self.shard_of(key);
        let record = self.shards[shard].records.get(key);
        (record, self.indexes.of(key, record.as_ref()))
    }

    fn apply(&mut self, key: &Key, change: Change<'_>) {
        match &change {
            Change::None => {}
            Change::Edit(header, Edit::Cut(place))
                if self.get(key).is_some_and(|it| it.is_crowded()) =>
            {
                self.cut(key, *header, slice::from_ref(place));
            }
            _ => {
                self.indexes.notice(key, &change);
                self.write(key, &change);
            }
        }
    }

    fn cut(&mut self, key: &Key, header: Header, places: &[Range<usize>]) {
        let shard = self.shard_of(key);
        let cell = self.shards[shard].records.cell(key);
        let packed = cell::pieces_mut(cell.expect("pieces are cut out of a stored record"));
        let rest = self.indexes.cut(key, packed, places);
        self.write(key, &Change::Edit(header, Edit::Cut(rest)));
    }

    fn has_room(&mut self, bytes: usize) -> bool {
        self.current().has_room(bytes) || self.will_have_room(bytes)
    }

    fn has_room_for_header(&mut self, key_len: usize) -> bool {
        self.has_room(key_len) || self.spilled_bytes() + key_len <= MAX_ADVANCE
    }

    fn scan(
        &mut self,
        cursor: &mut Cursor,
        visit: impl FnMut(Key<'_>, &mut Record<'_>) -> ControlFlow<()>,
    ) -> bool {
        self.current().records.scan(cursor, visit)
    }

    fn take_garbage(&mut self, shard: usize) -> bool {
        self.config.node.shards[shard].take_garbage()
    }

    fn show(&mut self, view: View) {
        self.config.node.view.publish(view);
    }

    fn show_watched(&mut self, filter: &PrefixFilter) {
        self.config.node.watched.publish(filter);
    }

    fn dismiss(&mut self, client: ClientId) -> i64 {
        let Some(slot) = self.client_slots.remove(&client) else { return 0 };
        self.free_slots.push_back(slot);
        self.config.node.client_slots[slot as usize].revoke()
    }
}

impl Drop for SharedStore {
    fn drop(&mut self) {
        self.show(View::default());
    }
}

impl fmt::Debug for SharedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedStore")
            .field("directory", &self.config.directory)
            .finish_non_exhaustive()
    }
}
