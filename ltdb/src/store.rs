//! What the daemon's core needs of an LTDB.

use std::ops::ControlFlow;

use ctdb_protocol::{ClientId, Time};

use crate::{Change, Key, Record, View};

/// An LTDB, from the daemon's side. Clients share it, so the daemon works in one shard at a time.
///
/// Only [`Self::try_enter`] can fail, and nothing waits. Inside a shard no client sees or changes
/// any of its records, so all that the daemon does there is one step to them.
pub trait Store {
    /// How many shards there are: a power of two.
    fn shards(&self) -> usize;

    /// Leaves the current shard, if it is another, and tries to enter `shard`.
    ///
    /// It fails while a client is inside. The caller then tries again soon, and gets in after a
    /// bounded time, whatever that client does.
    fn try_enter(&mut self, shard: usize, now: Time) -> bool;

    /// Leaves the current shard, if there is one.
    fn leave(&mut self);

    /// Looks a record up in the current shard.
    fn get(&mut self, key: &Key) -> Option<Record<'_>>;

    /// Changes a record in the current shard. This succeeds even when there is no room.
    fn apply(&mut self, key: &Key, change: Change<'_>);

    /// Whether the current shard can take `bytes` more.
    fn has_room(&mut self, bytes: usize) -> bool;

    /// Visits the current shard's records from `cursor` on, and says whether it got to the end.
    ///
    /// Changes that `visit` makes to a header are kept. After a break, `cursor` is past the last
    /// record visited. A record that is there throughout a pass is visited exactly once.
    fn scan(
        &mut self,
        cursor: &mut Cursor,
        visit: impl FnMut(Key<'_>, &mut Record<'_>) -> ControlFlow<()>,
    ) -> bool;

    /// Whether a change has left a record of `shard` vacant since this was last asked.
    ///
    /// Changes by the bypass and by [`Self::apply`] count, those to a header alone included.
    fn take_garbage(&mut self, shard: usize) -> bool;

    /// Shows `view` to every bypass operation that takes hold of its record from now on.
    fn show(&mut self, view: View);

    /// Shuts `client` out, and returns how many more locks and pieces its bypass has taken than
    /// it has released. The number may be too high, but never too low.
    fn dismiss(&mut self, client: ClientId) -> i64;
}

/// A place in a shard. The default is its start.
#[derive(Clone, Debug, Default)]
pub struct Cursor(pub(crate) Vec<u8>);

impl From<Vec<u8>> for Cursor {
    /// Any bytes are some place.
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl From<Cursor> for Vec<u8> {
    fn from(cursor: Cursor) -> Self {
        cursor.0
    }
}

impl Cursor {
    /// Whether it is at the start of its shard.
    pub fn is_start(&self) -> bool {
        self.0.is_empty()
    }
}
