//! Has the tombstones collected that every site has, or that have waited too long for that.
//!
//! A wait is measured in the database's *age*, never by the time of day. While tombstones wait, the
//! agent adds the time that it has watched them to that age, in steps. A step that is lost with its
//! agent only makes the wait longer.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_protocol::{DbId, Time};

use super::census::Census;
use super::merger::Merger;
use crate::disk::{Fault, Tables};
use crate::linked::config::Config;
use crate::linked::{Batch, Seen};
use crate::store::{Databases, MAX_COLLECTED};

/// The time between looks for tombstones that can go.
const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Collector {
    next_look: Time,
    /// For each database with tombstones, the start of the time that its age does not yet count.
    since: BTreeMap<DbId, Time>,
}

impl Collector {
    pub fn tick<T: Tables>(
        &mut self,
        now: Time,
        (databases, config): (&Databases<T>, &Config),
        censuses: &BTreeMap<DbId, Census>,
        merger: &mut Merger,
    ) -> Result<(), Fault> {
        if now < self.next_look {
            return Ok(());
        }
        self.next_look = now + INTERVAL;
        let (watched, step) = (std::mem::take(&mut self.since), config.age_step_ms());
        for (&db, census) in censuses {
            let Some(database) = databases.linked.get(db).filter(|it| it.sums.tombstones > 0)
            else {
                continue;
            };
            // Steps must not queue up, or a new tombstone would be older at once by all of them.
            if merger.is_collecting(db) {
                self.since.insert(db, now);
                continue;
            }
            let since = watched.get(&db).copied().unwrap_or(now);
            let waited_ms = step.min((now - since).as_millis() as u64);
            let (age, keep) =
                (database.head.age_ms + waited_ms, config.keep_s.saturating_mul(1000));
            let (common, mut collect) = (census.common(), Seen::default());
            let found = databases.tombstones(db, |stamp, waits_from| {
                common.covers(stamp) || age >= waits_from.saturating_add(keep)
            })?;
            found.iter().for_each(|&(stamp, _)| collect.add(stamp));
            if found.len() == MAX_COLLECTED {
                self.next_look = now;
            }
            let is_due = !found.is_empty() || waited_ms == step;
            if is_due {
                merger.add_collection(db, Batch { collect, waited_ms, ..Batch::default() });
            }
            self.since.insert(db, if is_due { now } else { since });
        }
        Ok(())
    }
}
