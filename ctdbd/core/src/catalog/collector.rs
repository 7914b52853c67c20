//! Frees the names of temporary databases that have no clients and no records.
//!
//! It takes a scan of the store to know that a database has no records. So nothing is freed until
//! half of the room for names is taken.

use std::time::Duration;

use ctdb_protocol::Time;
use ltdb::Store;

use super::temporary::TemporaryNames;
use crate::context::Context;
use crate::scan::{Resume, Scan};

/// The pause after a pass grows by this much for each record, which bounds its share of the CPU.
const PAUSE_PER_RECORD: Duration = Duration::from_micros(10);

#[derive(Default)]
pub struct NameCollector {
    scan: Option<Scan>,
    next_pass: Time,
}

impl NameCollector {
    pub fn work<S: Store>(&mut self, cx: &mut Context<S>, names: &mut TemporaryNames) -> Resume {
        if self.scan.is_none() {
            if cx.now < self.next_pass || !names.is_half_full() {
                return Resume::Later;
            }
            self.next_pass = cx.now + cx.settings.collect;
            if !names.choose_unused() {
                return Resume::Later;
            }
        }
        let scan = self.scan.get_or_insert_default();
        let entered = scan.step(cx.store, cx.now, cx.settings.slice, |key, _| {
            names.keep(key.db);
            self.next_pass += PAUSE_PER_RECORD;
            0
        });
        if !scan.is_over(cx.store) {
            return if entered { Resume::Now } else { Resume::Soon };
        }
        names.free_unused();
        self.scan = None;
        Resume::Later
    }
}
