//! How much memory clients may take up in the daemon, each and all together.

use ctdb_protocol::limits::MAX_PACKET;

/// A limit in bytes, for each client and for all together.
#[derive(Clone, Copy)]
pub struct Limit {
    pub each: usize,
    pub all: usize,
}

/// The limit on requests that are arriving or unanswered. Beyond it, large ones get OVERFLOW.
pub const INPUT: Limit = Limit { each: 128 << 20, all: 512 << 20 };
/// The soft limit on unread answers. Beyond it, new requests and large reads get OVERFLOW.
pub const OUTPUT: Limit = Limit { each: 32 << 20, all: 256 << 20 };
/// The hard limit on unread answers. Beyond it, the client with the most is disconnected.
pub const OUTPUT_HARD: Limit = Limit { each: 64 << 20, all: 512 << 20 };

impl Limit {
    /// Whether a client that takes up `own` of the `total` is over the limit. One with no more
    /// than a packet never is, so greedy clients cannot shut the others out.
    pub fn is_exceeded(self, own: usize, total: usize) -> bool {
        own > self.each || (total > self.all && own > MAX_PACKET)
    }
}
