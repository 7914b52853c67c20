//! Where records are thought to be, and which of them should stay where they are for a while.
//!
//! Both tables are fixed arrays in which a new key simply takes an old one's place. Forgetting
//! costs a redirect or a migration, never correctness.

use std::time::Duration;

use ctdb_protocol::{KeyHash, Time, Vnn};

/// After this many redirects, a request is chasing a record that moves too fast.
pub const CHASE_HOPS: u8 = 4;
/// A record that comes back this soon after it left is bouncing.
const BOUNCE: Duration = Duration::from_millis(10);
const MIN_STAY: Duration = Duration::from_millis(1);
const MAX_STAY: Duration = Duration::from_millis(256);
/// A stay this long lets a chase end on any link that can carry heartbeats.
const MAX_CHASED_STAY: Duration = Duration::from_secs(4);

pub struct Placement {
    /// Each has the high half of a key's hash, and the VNN that last answered for that key.
    locations: Vec<u64>,
    residences: Vec<Residence>,
}

/// How long one record has to stay with its owner.
#[derive(Clone, Copy, Default)]
struct Residence {
    hash: u64,
    /// When the record last left this node.
    left: Time,
    /// How long this node keeps the record because it bounces, and when that time is over.
    stay: Duration,
    until: Time,
    /// As LMASTER: how long the next owner is to keep it, because a request is chasing it.
    chased: Duration,
}

impl Placement {
    pub fn new(locations: usize) -> Self {
        Self {
            locations: vec![0; locations],
            residences: vec![Residence::default(); locations.min(1024)],
        }
    }

    pub fn location(&self, hash: KeyHash) -> Option<Vnn> {
        let slot = self.locations[hash.0 as usize % self.locations.len()];
        (slot >> 32 == hash.0 >> 32).then_some(Vnn(slot as u32))
    }

    pub fn set_location(&mut self, hash: KeyHash, dmaster: Vnn) {
        let slot = hash.0 as usize % self.locations.len();
        self.locations[slot] = hash.0 >> 32 << 32 | u64::from(dmaster.0);
    }

    /// Whether the record has been here long enough to move on.
    pub fn may_leave(&self, hash: KeyHash, now: Time) -> bool {
        self.stays_until(hash) <= now
    }

    pub fn stays_until(&self, hash: KeyHash) -> Time {
        let residence = &self.residences[hash.0 as usize % self.residences.len()];
        if residence.hash == hash.0 { residence.until } else { Time::ZERO }
    }

    pub fn left(&mut self, hash: KeyHash, to: Vnn, now: Time) {
        self.set_location(hash, to);
        self.residence(hash).left = now;
    }

    /// Records the arrival of a record, which is to stay at least as long as its LMASTER `asked`.
    ///
    /// With `damp`, each bounce doubles the stay, and a long absence ends the damping.
    pub fn arrived(&mut self, hash: KeyHash, asked: Duration, damp: bool, now: Time) {
        let residence = self.residence(hash);
        let bounced =
            residence.left != Time::ZERO && now - residence.left < BOUNCE.max(residence.stay * 4);
        let doubled = (residence.stay * 2).clamp(MIN_STAY, MAX_STAY);
        residence.stay = if damp && bounced { doubled } else { Duration::ZERO };
        residence.until = now + residence.stay.max(asked.min(MAX_CHASED_STAY));
    }

    /// Records, at the LMASTER, that it has redirected a request which had made `hops` already.
    pub fn chased(&mut self, hash: KeyHash, hops: u8) {
        if let Some(excess) = hops.checked_sub(CHASE_HOPS) {
            let residence = self.residence(hash);
            residence.chased = residence.chased.max(MIN_STAY * (1 << excess.min(12)));
        }
    }

    /// How long the record's next owner is to keep it, in milliseconds.
    pub fn take_stay_ms(&mut self, hash: KeyHash) -> u32 {
        std::mem::take(&mut self.residence(hash).chased).as_millis() as u32
    }

    fn residence(&mut self, hash: KeyHash) -> &mut Residence {
        let slot = hash.0 as usize % self.residences.len();
        let residence = &mut self.residences[slot];
        if residence.hash != hash.0 {
            *residence = Residence { hash: hash.0, ..Residence::default() };
        }
        residence
    }
}
