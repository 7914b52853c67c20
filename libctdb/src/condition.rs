//! The conditions of appends, and those that a program registers.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arc_swap::ArcSwap;
use ctdb_protocol::{ConditionId, DbId, FastMap, Image};
use ltdb::condition::{Conditions, Judgement};

use crate::Record;

/// The test that a piece must pass to be appended.
///
/// A built-in condition looks only at the pieces that it admitted itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Condition(pub(crate) ConditionId);

impl Condition {
    /// Admits every piece.
    pub const ALWAYS: Self = Self(ConditionId::ALWAYS);
    /// Admits a piece unless an equal one is there.
    pub const UNIQUE: Self = Self(ConditionId::UNIQUE);
    /// Admits a [`ShareMode`](crate::ShareMode). A remove compares only the handle.
    pub const SHARE_MODE: Self = Self(ConditionId::SHARE_MODE);
    /// Admits a [`ByteRange`](crate::ByteRange). A remove compares the handle, offset and length.
    pub const BYTE_RANGE: Self = Self(ConditionId::BYTE_RANGE);

    /// Admits a piece while fewer than `limit` are there: a mutex for 1, else a semaphore.
    pub const fn at_most(limit: u16) -> Self {
        Self(ConditionId::at_most(limit))
    }

    /// The condition with this [`id`](Self::id), for
    /// [`Database::set_condition`](crate::Database::set_condition) to define.
    ///
    /// A program picks its ids below `0xfff0_0000`. Those from there up name the built-in ones.
    pub const fn custom(id: u32) -> Self {
        Self(ConditionId(id))
    }

    /// The number by which the protocol and the C API know the condition.
    pub const fn id(self) -> u32 {
        self.0.0
    }
}

/// What a program's own condition makes of a new piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// It may be appended.
    Admit,
    /// It may not, because of the piece at this position in [`Record::pieces`].
    Conflict(usize),
    /// It may not, and no one piece is the reason.
    Refuse,
    /// It is malformed, so waiting would not help.
    Invalid,
}

type Function = Arc<dyn Fn(&Record, &[u8]) -> Decision + Send + Sync>;

/// The conditions that a client has registered. It has no lock that a `fork` could leave held.
#[derive(Default)]
pub(crate) struct Registry(ArcSwap<FastMap<(DbId, ConditionId), Function>>);

impl Registry {
    pub fn set(&self, db: DbId, id: ConditionId, function: &Function) {
        self.0.rcu(|old| {
            let mut new = FastMap::clone(old);
            new.insert((db, id), function.clone());
            new
        });
    }

    pub fn has(&self, db: DbId, id: ConditionId) -> bool {
        self.0.load().contains_key(&(db, id))
    }

    pub fn run(&self, db: DbId, id: ConditionId, record: &Record, data: &[u8]) -> Judgement {
        let functions = self.0.load();
        let Some(function) = functions.get(&(db, id)) else { return Judgement::Unknown };
        // The caller holds a record or a whole shard, and must get to release it.
        match catch_unwind(AssertUnwindSafe(|| function(record, data))) {
            Ok(Decision::Admit) => Judgement::Admit,
            Ok(Decision::Conflict(place)) => Judgement::Refuse(Some(place)),
            Ok(Decision::Refuse) => Judgement::Refuse(None),
            Ok(Decision::Invalid) => Judgement::Invalid("the condition found the piece malformed"),
            Err(_) => Judgement::Invalid("the condition panicked"),
        }
    }
}

impl Conditions for Registry {
    fn judge(&self, db: DbId, id: ConditionId, image: Image<&[u8]>, data: &[u8]) -> Judgement {
        let mut record = Record::default();
        record.fill(image);
        self.run(db, id, &record, data)
    }
}
