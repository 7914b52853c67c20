//! Where records are thought to be, and which of them should stay where they are for a while.
//!
//! Both tables are fixed arrays in which a new key simply takes an old one's place. Forgetting
//! costs a redirect or a migration, never correctness.

use std::time::Duration;

use ctdb_protocol::{KeyHash, Time, Vnn};

/// After this many redirects, a request is chasing a record that moves too fast.
pub const CHASE: u8 = 4;
/// A record that comes back this soon after it left is bouncing.
const BOUNCE: Duration = Duration::from_millis(10);
const MIN_STAY: Duration = Duration::from_millis(1);
const MAX_STAY: Duration = Duration::from_millis(256);
/// Enough for a chase to end on any link that can carry heartbeats.
const MAX_CHASED_STAY: Duration = Duration::from_secs(4);

pub struct Placement {
    /// The high half of a key's hash, and the VNN that last answered for it.
    locations: Vec<u64>,
    tenures: Vec<Tenure>,
}

#[derive(Clone, Copy, Default)]
struct Tenure {
    hash: u64,
    /// When the record last left this node.
    left: Time,
    /// How long this node keeps it, because it bounces.
    stay: Duration,
    until: Time,
    /// As LMASTER: how long the next owner is to keep it, because a request is chasing it.
    chased: Duration,
}

impl Placement {
    pub fn new(locations: usize) -> Self {
        Self {
            locations: vec![0; locations],
            tenures: vec![Tenure::default(); locations.min(1024)],
        }
    }

    pub fn location(&self, hash: KeyHash) -> Option<Vnn> {
        let slot = self.locations[hash.0 as usize % self.locations.len()];
        (slot >> 32 == hash.0 >> 32).then_some(Vnn(slot as u32))
    }

    pub fn locate(&mut self, hash: KeyHash, dmaster: Vnn) {
        let slot = hash.0 as usize % self.locations.len();
        self.locations[slot] = hash.0 >> 32 << 32 | u64::from(dmaster.0);
    }

    /// Whether the record has been here long enough to move on.
    pub fn may_leave(&self, hash: KeyHash, now: Time) -> bool {
        let tenure = &self.tenures[hash.0 as usize % self.tenures.len()];
        tenure.hash != hash.0 || tenure.until <= now
    }

    pub fn left(&mut self, hash: KeyHash, to: Vnn, now: Time) {
        self.locate(hash, to);
        self.tenure(hash).left = now;
    }

    /// The record has come, to stay at least as long as its LMASTER `asked`.
    ///
    /// With `damp`, each bounce doubles its stay, and a long absence ends the damping.
    pub fn arrived(&mut self, hash: KeyHash, asked: Duration, damp: bool, now: Time) {
        let tenure = self.tenure(hash);
        let bounced = tenure.left != Time::ZERO && now - tenure.left < BOUNCE.max(tenure.stay * 4);
        let doubled = (tenure.stay * 2).clamp(MIN_STAY, MAX_STAY);
        tenure.stay = if damp && bounced { doubled } else { Duration::ZERO };
        tenure.until = now + tenure.stay.max(asked.min(MAX_CHASED_STAY));
    }

    /// The LMASTER has redirected a request that had made `hops` already.
    pub fn chased(&mut self, hash: KeyHash, hops: u8) {
        if let Some(excess) = hops.checked_sub(CHASE) {
            let tenure = self.tenure(hash);
            tenure.chased = tenure.chased.max(MIN_STAY * (1 << excess.min(12)));
        }
    }

    /// How long the record's next owner is to keep it, in milliseconds.
    pub fn take_stay_ms(&mut self, hash: KeyHash) -> u32 {
        std::mem::take(&mut self.tenure(hash).chased).as_millis() as u32
    }

    fn tenure(&mut self, hash: KeyHash) -> &mut Tenure {
        let slot = hash.0 as usize % self.tenures.len();
        let tenure = &mut self.tenures[slot];
        if tenure.hash != hash.0 {
            *tenure = Tenure { hash: hash.0, ..Tenure::default() };
        }
        tenure
    }
}
