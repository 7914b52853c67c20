//! Remembers which counters a peer has used.

const WORDS: u64 = 32;

/// A ring with one bit for each counter just below the highest. Older counters all count as seen.
#[derive(Default)]
pub(crate) struct ReplayWindow {
    highest: u64,
    bits: [u64; WORDS as usize],
}

impl ReplayWindow {
    pub fn has_seen(&self, counter: u64) -> bool {
        let word = counter / 64;
        counter <= self.highest
            && (self.highest / 64 - word >= WORDS
                || self.bits[(word % WORDS) as usize] >> (counter % 64) & 1 == 1)
    }

    /// Records a counter that was not seen before.
    pub fn insert(&mut self, counter: u64) {
        let word = counter / 64;
        for entered in (self.highest / 64 + 1..word + 1).take(WORDS as usize) {
            self.bits[(entered % WORDS) as usize] = 0;
        }
        self.highest = self.highest.max(counter);
        self.bits[(word % WORDS) as usize] |= 1 << (counter % 64);
    }
}
