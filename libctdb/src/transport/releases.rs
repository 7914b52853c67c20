//! Paces releases, so that the daemon never has a reason to refuse one.
//!
//! A *release* is a request that gives up a lock or a piece, or that must be answered before that
//! can happen. The other requests may all be waiting for it. A release that the daemon has no room
//! for is held back here. It waits only for earlier releases, which wait for no other client.

use std::collections::VecDeque;

use ctdb_protocol::ConditionId;
use ctdb_protocol::limits::MAX_IN_FLIGHT;
use ctdb_protocol::message::{Body, Message, Op, Request};

/// How much of the limit on requests in flight only releases may use. A daemon of release 0.1.0 has
/// one limit for both kinds.
pub const RESERVED: usize = 64;
/// The most bytes of keys and data in the releases at the daemon. It takes twice as much.
const MAX_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Releases {
    held_back: VecDeque<Message>,
    /// How many releases have been let through and are not yet answered, and their size.
    count: usize,
    bytes: usize,
}

impl Releases {
    pub fn push(&mut self, release: Message) {
        self.held_back.push_back(release);
    }

    /// The oldest release and its size, if the daemon has room for it. `unanswered` counts the
    /// requests of both kinds, with those that are held back.
    pub fn pop(&mut self, unanswered: usize) -> Option<(Message, usize)> {
        let release = self.held_back.front()?;
        // A daemon that knows undos has an allowance for releases alone. So they can all be sent at
        // once, which matters since the program may make no further call.
        let at_daemon = if is_undo(release) {
            self.count
        } else {
            unanswered.saturating_sub(self.held_back.len())
        };
        let size = size(release);
        if at_daemon >= MAX_IN_FLIGHT || self.bytes + size > MAX_BYTES {
            return None;
        }
        self.count += 1;
        self.bytes += size;
        self.held_back.pop_front().map(|release| (release, size))
    }

    /// Takes note that a release of this size has been answered.
    pub fn settle(&mut self, size: usize) {
        self.count -= 1;
        self.bytes -= size;
    }
}

fn is_undo(release: &Message) -> bool {
    let Body::Request(request) = &release.body else { return false };
    matches!(request.op, Op::Remove { condition: ConditionId::UNDO, .. })
}

fn size(release: &Message) -> usize {
    let Body::Request(Request { key, op, .. }) = &release.body else { return 0 };
    key.len()
        + match op {
            Op::StoreUnlock { value: Some(data) }
            | Op::Append { data, .. }
            | Op::Remove { data, .. } => data.len(),
            _ => 0,
        }
}
