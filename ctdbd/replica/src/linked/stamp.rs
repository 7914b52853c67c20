//! Stamps order the commits of all sites, and a [`Seen`] says which of them a site has had.

use std::collections::BTreeMap;

use ctdb_protocol::persistent::Wire;
use ctdb_protocol::wire::{DecodeError, Reader};

/// No stamp from elsewhere may be later than this, so that a site's clock can always go on.
pub const MAX_TIME: u64 = 1 << 62;

/// Names one commit. Of two writes to a key, the one with the greater stamp wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// A hybrid logical clock: microseconds since 1970, or more if the site had seen a later time.
    pub time: u64,
    /// The site's id in the upper half. The lower half changes whenever the site may have forgotten
    /// commits of its own, so one author's commits are always known without a gap.
    pub author: u64,
}

impl Stamp {
    /// The id of the site that made the commit.
    pub fn site(self) -> u32 {
        site_of(self.author)
    }
}

pub fn site_of(author: u64) -> u32 {
    (author >> 32) as u32
}

impl Wire for Stamp {
    fn put(&self, out: &mut Vec<u8>) {
        (self.time, self.author).put(out);
    }

    fn take(from: &mut Reader) -> Result<Self, DecodeError> {
        let (time, author) = Wire::take(from)?;
        Ok(Self { time, author })
    }
}

/// For each author, the time up to which all its commits are known: a version vector.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Seen(BTreeMap<u64, u64>);

impl Seen {
    /// The time of the last commit that is known of `author`, or zero.
    pub fn time_of(&self, author: u64) -> u64 {
        self.0.get(&author).copied().unwrap_or(0)
    }

    /// Whether the commit is known.
    pub fn covers(&self, stamp: Stamp) -> bool {
        stamp.time <= self.time_of(stamp.author)
    }

    /// Whether every commit that `other` knows is known here too.
    pub fn includes(&self, other: &Self) -> bool {
        other.stamps().all(|stamp| self.covers(stamp))
    }

    /// Adds a commit, and all earlier ones of its author.
    pub fn add(&mut self, stamp: Stamp) {
        if !self.covers(stamp) {
            self.0.insert(stamp.author, stamp.time);
        }
    }

    /// Adds all that `other` knows.
    pub fn join(&mut self, other: &Self) {
        other.stamps().for_each(|stamp| self.add(stamp));
    }

    /// Keeps only what `other` knows too.
    pub fn meet(&mut self, other: &Self) {
        self.0.iter_mut().for_each(|(&author, time)| *time = other.time_of(author).min(*time));
    }

    /// Each author's last commit.
    pub fn stamps(&self) -> impl Iterator<Item = Stamp> {
        self.0.iter().map(|(&author, &time)| Stamp { time, author })
    }
}

impl Wire for Seen {
    fn put(&self, out: &mut Vec<u8>) {
        (self.0.len() as u32).put(out);
        self.stamps().for_each(|stamp| stamp.put(out));
    }

    fn take(from: &mut Reader) -> Result<Self, DecodeError> {
        let stamps = Vec::<Stamp>::take(from)?;
        Ok(Self(stamps.into_iter().map(|stamp| (stamp.author, stamp.time)).collect()))
    }
}

/// Whether a stamp from another site or from a backup can be that of a commit.
pub fn is_possible(stamp: Stamp) -> bool {
    (1..MAX_TIME).contains(&stamp.time)
}
