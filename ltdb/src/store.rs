//! The interface through which the daemon's core uses an LTDB.

use std::ops::{ControlFlow, Range};

use ctdb_protocol::data::{PrefixFilter, just_before};
use ctdb_protocol::{ClientId, DbId, Time};

use crate::bypass::View;
use crate::index::PieceIndex;
use crate::record::{Change, Edit, Header, Key, Record};

/// An LTDB, from the daemon's side.
///
/// The records are divided into shards, which clients also use. To work on a record, the daemon
/// *enters* its shard with [`Self::try_enter`], which locks the shard exclusively. That shard is
/// the *current* one until the daemon leaves it or enters another. Record methods panic if the key
/// is not in the current shard.
///
/// Only [`Self::try_enter`] can fail, and no method waits. Clients neither see nor change the
/// current shard, so all that the daemon does between entering and leaving is atomic to them.
pub trait Store {
    /// How many shards there are: a power of two.
    fn shards(&self) -> usize;

    /// Leaves the current shard, if it is another, and tries to lock `shard`.
    ///
    /// Returns false while a client is working in `shard`. The caller should try again soon, and
    /// will succeed after a bounded time, whatever that client does.
    fn try_enter(&mut self, shard: usize, now: Time) -> bool;

    /// Commits the changes to the current shard, if there is one, and unlocks it.
    fn leave(&mut self);

    /// Looks a record up in the current shard.
    fn get(&mut self, key: &Key) -> Option<Record<'_>>;

    /// Like [`Self::get`], and also returns the record's index if it is
    /// [crowded](Record::is_crowded).
    #[doc(hidden)]
    fn get_indexed(&mut self, key: &Key) -> (Option<Record<'_>>, Option<&mut PieceIndex>) {
        (self.get(key), None)
    }

    /// Changes a record in the current shard. This succeeds even when there is no room.
    fn apply(&mut self, key: &Key, change: Change<'_>);

    /// Gives a stored record `header`, and cuts the pieces at `places` out of it. Those must be in
    /// ascending order.
    #[doc(hidden)]
    fn cut(&mut self, key: &Key, header: Header, places: &[Range<usize>]) {
        for place in places.iter().rev() {
            self.apply(key, Change::Edit(header, Edit::Cut(place.clone())));
        }
    }

    /// Whether the current shard can take `bytes` more. Ask before accepting new data.
    fn has_room(&mut self, bytes: usize) -> bool;

    /// Like [`Self::has_room`], for a record that only says where its DMASTER is. A store may take
    /// those when it is full otherwise, since other nodes cannot create records without them.
    fn has_room_for_header(&mut self, key_len: usize) -> bool {
        self.has_room(key_len)
    }

    /// Calls `visit` on the current shard's records from `cursor` on. Returns whether the scan
    /// reached the end of the shard.
    ///
    /// Changes that `visit` makes to a header are kept. After a break, `cursor` is past the last
    /// record visited. A record that is there throughout a pass is visited exactly once.
    fn scan(
        &mut self,
        cursor: &mut Cursor,
        visit: impl FnMut(Key<'_>, &mut Record<'_>) -> ControlFlow<()>,
    ) -> bool;

    /// Returns and clears the flag that says that a change has left a record of `shard` vacant. The
    /// collector uses it to skip shards. The shard need not be the current one.
    ///
    /// Changes by the bypass and by [`Self::apply`] count, those to a header alone included.
    fn take_garbage(&mut self, shard: usize) -> bool;

    /// Publishes `view` to clients. Every bypass operation that latches its record from now on uses
    /// this view.
    fn show(&mut self, view: View);

    /// Has the bypass leave each change to a key that `filter` covers to the daemon, from now on.
    /// A store that has no bypass need do nothing.
    #[doc(hidden)]
    fn show_watched(&mut self, _filter: &PrefixFilter) {}

    /// Ends `client`'s right to use the bypass. Returns how many more locks and pieces it has taken
    /// by bypass than it has released, so that cleanup can be skipped if there are none. The number
    /// may be too high, but never too low.
    fn dismiss(&mut self, client: ClientId) -> i64;
}

/// The position of a [scan](Store::scan) in a shard. The default is the shard's start.
#[derive(Clone, Debug, Default)]
pub struct Cursor(pub(crate) Vec<u8>);

impl From<Vec<u8>> for Cursor {
    /// Any bytes are a valid position, so they may come from a client.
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
    /// A scan visits records in the order of their databases, and of this many bytes of their keys.
    #[doc(hidden)]
    pub const SORTED_BYTES: usize = 470;

    /// A position from which a scan visits every record of `db` whose key is `key` or higher.
    #[doc(hidden)]
    pub fn before(db: DbId, key: &[u8]) -> Self {
        let stem = &key[..key.len().min(Self::SORTED_BYTES)];
        Self(just_before([&db.0.to_be_bytes(), stem].concat()))
    }

    /// Whether the cursor is at the start of its shard.
    pub fn is_start(&self) -> bool {
        self.0.is_empty()
    }
}
