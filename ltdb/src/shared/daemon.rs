//! The LTDB from the daemon's side.

use std::collections::VecDeque;
use std::fmt;
use std::ops::ControlFlow;
use std::path::Path;

use ctdb_protocol::{ClientId, FastMap, Time};

use super::files::Directory;
use super::node::Node;
use super::shard::{Shard, Site};
use super::{CLIENT_SLOTS, Error, Geometry, Incident, Usage};
use crate::{Change, Cursor, Key, Record, Store, View};

/// A [`Store`] in shared memory. Dropping it shuts all clients out, and removes its files.
pub struct SharedStore {
    shards: Vec<Shard>,
    entered: Option<usize>,
    seats: FastMap<ClientId, u32>,
    free_seats: VecDeque<u32>,
    site: Site,
}

impl SharedStore {
    /// Makes an empty LTDB in the new directory `dir`, open to its owner and to `group`.
    ///
    /// The caller sees to it that no other user can rename or replace things in `dir`'s parent.
    pub fn create(dir: &Path, geometry: Geometry, group: Option<u32>) -> Result<Self, Error> {
        let Geometry { shards, shard_bytes } = geometry.check()?;
        let directory = Directory::create(dir, group)?;
        let node = Node::create(&directory, geometry)?;
        let site = Site { node, directory, shard_bytes, incidents: VecDeque::new() };
        Ok(Self {
            shards: (0..shards)
                .map(|index| Shard::create(index, &site))
                .collect::<Result<_, _>>()?,
            entered: None,
            seats: FastMap::default(),
            free_seats: (0..CLIENT_SLOTS as u32).collect(),
            site,
        })
    }

    /// Gives `client` a seat to open a [`super::Bypass`] with, until [`Store::dismiss`].
    pub fn assign_client_slot(&mut self, client: ClientId) -> Option<u32> {
        if let Some(&seat) = self.seats.get(&client) {
            return Some(seat);
        }
        let seat = self.free_seats.pop_front()?;
        self.site.node.seats[seat as usize].assign(client);
        self.seats.insert(client, seat);
        Some(seat)
    }

    /// Repairs whatever `client` was in the middle of. It may come before or after the dismissal.
    ///
    /// The kernel must have confirmed that the client's process is gone.
    pub fn clean_up_after(&mut self, client: ClientId) {
        self.shards.iter_mut().for_each(|shard| shard.died(client, &mut self.site));
    }

    /// Leaves the current shard, does a short slice of background work if there is any, and says
    /// when it next wants to run. Call it at least every 100 ms besides.
    pub fn maintain(&mut self, now: Time) -> Option<Time> {
        self.leave();
        let scarce = self.shards.iter().any(Shard::is_cramped);
        let mut next = None;
        for shard in &mut self.shards {
            next = next.into_iter().chain(shard.maintain(now, scarce, &mut self.site)).min();
            if next == Some(now) {
                break;
            }
        }
        next
    }

    /// The oldest incident that has not been polled yet.
    pub fn poll_incident(&mut self) -> Option<Incident> {
        self.site.incidents.pop_front()
    }

    /// What the LTDB held when the daemon last left a shard, and how much it has been used.
    pub fn usage(&self) -> Usage {
        let mut usage = Usage { bytes: size_of::<Node>() as u64, ..Usage::default() };
        self.shards.iter().for_each(|shard| shard.add_usage(&mut usage));
        usage
    }

    /// Whether the files are on tmpfs. Elsewhere they work, but the kernel writes them to disk.
    pub fn is_ramdisk(&self) -> bool {
        self.site.directory.is_ramdisk()
    }

    fn current(&mut self) -> &mut Shard {
        &mut self.shards[self.entered.expect("the daemon is inside a shard")]
    }

    fn shard_of(&mut self, key: &Key) -> &mut Shard {
        assert_eq!(self.entered, Some(key.shard(self.shards.len())), "outside the key's shard");
        self.current()
    }
}

impl Store for SharedStore {
    fn shards(&self) -> usize {
        self.shards.len()
    }

    fn try_enter(&mut self, shard: usize, now: Time) -> bool {
        if self.entered != Some(shard) {
            self.leave();
            self.entered = self.shards[shard].try_enter(now, &mut self.site).then_some(shard);
        }
        self.entered.is_some()
    }

    fn leave(&mut self) {
        if let Some(shard) = self.entered.take() {
            self.shards[shard].leave();
        }
    }

    fn get(&mut self, key: &Key) -> Option<Record<'_>> {
        self.shard_of(key).contents.get(key)
    }

    fn apply(&mut self, key: &Key, change: Change<'_>) {
        if change != Change::None && self.shard_of(key).contents.apply(key, &change) {
            self.site.node.shards[key.shard(self.shards.len())].note_garbage();
        }
    }

    fn has_room(&mut self, bytes: usize) -> bool {
        self.current().has_room(bytes)
    }

    fn scan(
        &mut self,
        cursor: &mut Cursor,
        visit: impl FnMut(Key<'_>, &mut Record<'_>) -> ControlFlow<()>,
    ) -> bool {
        self.current().contents.scan(cursor, visit)
    }

    fn take_garbage(&mut self, shard: usize) -> bool {
        self.site.node.shards[shard].take_garbage()
    }

    fn show(&mut self, view: View) {
        self.site.node.view.show(view);
    }

    fn dismiss(&mut self, client: ClientId) -> i64 {
        let Some(seat) = self.seats.remove(&client) else { return 0 };
        self.free_seats.push_back(seat);
        self.site.node.seats[seat as usize].vacate()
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
            .field("directory", &self.site.directory)
            .finish_non_exhaustive()
    }
}
