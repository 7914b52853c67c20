//! The fair locks that a queue watches, to tell their holder before a rival can be granted.

use std::sync::Arc;
use std::time::Duration;

use super::event::Event;
use super::unread::Unread;
use crate::error::Error;
use crate::lease::READ_INTERVAL;
use crate::locks::Grant;
use crate::sys::shared_clock;

/// Each lock with the tag of its watch.
#[derive(Default)]
pub struct LockWatches(Vec<(u64, Arc<Grant>)>);

impl LockWatches {
    pub fn add(&mut self, tag: u64, grant: Arc<Grant>) {
        self.0.push((tag, grant));
    }

    pub fn cancel(&mut self, events: &mut Unread, chosen: impl Fn(u64) -> bool) {
        for (tag, _) in self.0.extract_if(.., |(tag, _)| chosen(*tag)) {
            events.push_back(Event::Completed(tag, Err(Error::Cancelled)));
        }
    }

    /// Ends the watches of the locks that are not surely held. Returns how soon to look again.
    pub fn check(&mut self, events: &mut Unread) -> Option<Duration> {
        // All the locks are of the queue's session, or else of sessions that have ended.
        let mut sessions = self.0.iter().map(|(_, grant)| &grant.session);
        if let Some(session) = sessions.find(|session| session.connection.is_open()) {
            session.lease_end();
        }
        let mut next = shared_clock() + READ_INTERVAL;
        self.0.retain(|(tag, grant)| {
            let held = grant.check_promise().map(|until| next = next.min(until));
            held.map_err(|why| events.push_back(Event::Completed(*tag, Err(why)))).is_ok()
        });
        (!self.0.is_empty()).then(|| next - shared_clock())
    }
}
