//! The custom conditions that a program has registered, and which of them the daemon lacks.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use ctdb_protocol::{ConditionId, DbId, Image};
use ltdb::condition::{Conditions, Judgement};

use crate::condition::Decision;
use crate::record::Record;
use crate::sync::{CowMap, cow_insert};
use crate::sys::Instant;

/// How long to assume that the daemon still lacks a condition. It may load a plug-in later.
const LACKING_TTL: Duration = Duration::from_secs(60);

type Function = Arc<dyn Fn(&Record, &[u8]) -> Decision + Send + Sync>;

/// The functions of a client's custom conditions. They outlive its sessions.
#[derive(Default)]
pub struct Registry(CowMap<(DbId, ConditionId), Function>);

impl Registry {
    pub fn set(&self, db: DbId, id: ConditionId, function: Function) {
        cow_insert(&self.0, (db, id), &function);
    }

    pub fn has(&self, db: DbId, id: ConditionId) -> bool {
        self.0.load().contains_key(&(db, id))
    }

    /// Asks a condition's function whether `data` may be appended to `record`.
    pub fn run(&self, db: DbId, id: ConditionId, record: &Record, data: &[u8]) -> Judgement {
        let functions = self.0.load();
        let Some(function) = functions.get(&(db, id)) else { return Judgement::Unknown };
        // The caller has locked a record or a whole shard. A panic must not skip the unlock.
        match catch_unwind(AssertUnwindSafe(|| function(record, data))) {
            Ok(Decision::Admit) => Judgement::Admit,
            Ok(Decision::Conflict(index)) => Judgement::Refuse(Some(index)),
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

/// What one session knows about where each custom condition can run.
#[derive(Default)]
pub struct SessionConditions {
    pub registry: Arc<Registry>,
    /// The conditions that this session's daemon has reported as unknown, and when each entry
    /// expires. An entry saves every later append the round trip that would only fail.
    lacking: CowMap<(DbId, ConditionId), Instant>,
}

impl SessionConditions {
    pub fn new(registry: Arc<Registry>) -> Self {
        Self { registry, lacking: CowMap::default() }
    }

    pub fn daemon_lacks(&self, db: DbId, id: ConditionId, now: Instant) -> bool {
        id < ConditionId::FIRST_BUILT_IN
            && self.lacking.load().get(&(db, id)).is_some_and(|&expiry| now < expiry)
    }

    pub fn set_daemon_lacks(&self, db: DbId, id: ConditionId, now: Instant) {
        cow_insert(&self.lacking, (db, id), &(now + LACKING_TTL));
    }
}
