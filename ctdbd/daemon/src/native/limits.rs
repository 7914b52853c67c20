//! How much memory clients may take up in the daemon, each and all together, and for how long.

use ctdb_protocol::limits::MAX_PACKET;

/// A limit in bytes, for each client and for all together.
#[derive(Clone, Copy)]
pub struct Limit {
    pub each: usize,
    pub all: usize,
}

/// The limit on requests that are arriving or unanswered. Beyond it, large ones get OVERFLOW.
pub const INPUT: Limit = Limit { each: 128 << 20, all: 512 << 20 };
/// The room that large releases have beyond [`INPUT`]. One that does not fit waits in its socket.
pub const RELEASES: Limit = Limit { each: 128 << 20, all: 512 << 20 };

/// Beyond this limit on unread answers, a client's new reads are put off until it has caught up.
/// While the total is beyond it, a client that has stalled with more than its share is expelled.
pub const OUTPUT: Limit = Limit { each: 32 << 20, all: 256 << 20 };
/// Beyond this many bytes of unread answers, the new reads of all clients are put off.
pub const OUTPUT_FULL: usize = 512 << 20;
/// Beyond this limit, a large answer that needs memory of its own is replaced by OVERFLOW. Only
/// requests that were under way already, such as watches, can take the answers this far.
pub const OUTPUT_HARD: Limit = Limit { each: 64 << 20, all: 1 << 30 };
/// Beyond this limit on its small answers, nothing more is read from a client. One that keeps to
/// its number of requests in flight cannot reach `each`.
pub const SMALL_ANSWERS: Limit = Limit { each: 32 << 20, all: OUTPUT_HARD.all };

/// A count of the event loop's ticks, which come every 100 ms. Time is measured in these, so that a
/// pause of the daemon itself is not held against its clients.
pub type Ticks = u64;
/// A client has stalled once its socket has moved nothing for this long.
pub const STALL: Ticks = 50;
/// The longest that a read is put off. Stalled clients go sooner, and the library waits longer.
pub const MAX_DEFERRAL: Ticks = 100;

/// Bytes of memory that clients take up.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub input: usize,
    /// The large releases that are unanswered, or for which room is reserved.
    pub releases: usize,
    pub output: usize,
}

impl Limit {
    /// Whether a client that takes up `own` of the `total` is over the limit. One with no more
    /// than a packet never is, so greedy clients cannot shut the others out.
    pub fn is_exceeded(self, own: usize, total: usize) -> bool {
        own > self.each || (total > self.all && own > MAX_PACKET)
    }
}

impl Usage {
    /// Updates a total, after one of its parts has gone from `before` to `after`.
    pub fn update(&mut self, before: Self, after: Self) {
        self.input = self.input + after.input - before.input;
        self.releases = self.releases + after.releases - before.releases;
        self.output = self.output + after.output - before.output;
    }

    /// Whether there is room now for something that had to wait at the total `before`.
    pub fn has_eased_since(self, before: Self) -> bool {
        let fell_below = |limit| before.output > limit && self.output <= limit;
        fell_below(OUTPUT.all) || fell_below(OUTPUT_FULL) || self.releases < before.releases
    }
}
