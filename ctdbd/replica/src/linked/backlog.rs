//! The end of the log as other sites need it: one database's commits, with their stamps.
//!
//! The log itself holds requests, which get their stamps and outcomes only as they are applied. So
//! each node keeps the backlog in memory, and builds it again when it reads its log at a start.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::batch::{Edit, Update};
use super::stamp::{Seen, Stamp};

#[derive(Default)]
pub struct Backlog {
    /// Each author's commits after the `floor`, each with the author of the site that passed it on.
    commits: BTreeMap<u64, VecDeque<(Update, u64)>>,
    /// The commits that this site has seen and cannot send. A peer that lacks one compares ranges.
    floor: Seen,
    /// About how much memory the commits take.
    pub bytes: usize,
}

impl Backlog {
    /// Adds its author's next commit.
    pub fn push(&mut self, mut update: Update, via: u64) {
        // These are copies, because a slice of an entry would keep the whole entry in memory.
        for Edit { key, value, .. } in &mut update.edits {
            value.iter_mut().chain([key]).for_each(|it| *it = Bytes::copy_from_slice(it));
        }
        self.bytes += update.size();
        self.commits.entry(update.stamp.author).or_default().push_back((update, via));
    }

    /// Drops the commits of an author up to `stamp`, whether or not they were ever here.
    pub fn skip_to(&mut self, stamp: Stamp) {
        self.floor.add(stamp);
        let Some(commits) = self.commits.get_mut(&stamp.author) else { return };
        let count = commits.partition_point(|it| it.0.stamp <= stamp);
        self.bytes -= commits.drain(..count).map(|it| it.0.size()).sum::<usize>();
        if commits.is_empty() {
            self.commits.remove(&stamp.author);
        }
    }

    pub fn has_several(&self) -> bool {
        self.commits.values().map(VecDeque::len).sum::<usize>() > 1
    }

    /// Drops the oldest commit, and returns whether there was one.
    pub fn drop_oldest(&mut self) -> bool {
        let oldest = self.commits.values().filter_map(|it| Some(it.front()?.0.stamp)).min();
        oldest.map(|stamp| self.skip_to(stamp)).is_some()
    }

    /// Whether all that a site lacks is here, given what it has `seen`.
    pub fn reaches(&self, seen: &Seen) -> bool {
        seen.includes(&self.floor)
    }

    /// How many of the commits here a site lacks.
    pub fn count_after(&self, seen: &Seen) -> usize {
        self.unseen(seen).map(|commits| commits.len()).sum()
    }

    /// The commits that a site lacks, each with the author that passed it on. They come by rising
    /// stamp, so each comes after all that its author had seen.
    pub fn after(&self, seen: &Seen) -> impl Iterator<Item = &(Update, u64)> + use<'_> {
        let mut queues = Vec::from_iter(self.unseen(seen).map(Iterator::peekable));
        std::iter::from_fn(move || {
            let fronts = queues.iter_mut().filter_map(|it| Some((it.peek()?.0.stamp, it)));
            fronts.min_by_key(|&(stamp, _)| stamp)?.1.next()
        })
    }

    fn unseen<'a>(
        &'a self,
        seen: &Seen,
    ) -> impl Iterator<Item = std::collections::vec_deque::Iter<'a, (Update, u64)>> {
        let rest = |it: &'a VecDeque<(Update, u64)>| {
            it.range(it.partition_point(|it| seen.covers(it.0.stamp))..)
        };
        self.commits.values().map(rest)
    }
}
