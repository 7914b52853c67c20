//! What one transaction takes in from another site, and the rules that decide each write in it.
//!
//! A node judges a [`Batch`] against its copy, and the coordinator commits it only as the very next
//! transaction. That transaction is a *merge*: a plain write of the winners, with the rest of the
//! batch in the key of a last precondition, which always holds.

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_protocol::limits::{MAX_KEY, MAX_MESSAGE, MAX_RECORD};
use ctdb_protocol::persistent::{Change, Step, Wire};
use ctdb_protocol::wire_struct;

use super::stamp::{MAX_TIME, Seen, Stamp, is_possible};
use crate::format::Transaction;

/// Marks a merge's serial, whose lower bits are the last transaction that its node had applied.
pub const MERGE: u64 = 1 << 62;
/// About how many bytes an edit or an update takes beside its keys and values.
const OVERHEAD: usize = 96;
/// The most bytes in a merge. The rest of a message is for the entry and the envelope around it.
const MAX_MERGE: usize = MAX_MESSAGE - (64 << 10);

wire_struct! {
    /// What a commit did to one key.
    #[derive(Default)]
    pub struct Edit {
        /// The key.
        pub key: Bytes,
        /// The new value. A delete has none.
        pub value: Option<Bytes>,
        /// The commit that last stored the key while it was missing.
        pub born: Stamp,
        /// The write that this one replaced at its own site, or zero if that is unknown.
        pub over: Stamp,
    }
}

wire_struct! {
    /// A commit, as it goes from site to site.
    pub struct Update {
        /// Its stamp.
        pub stamp: Stamp,
        /// One edit for each key.
        pub edits: Vec<Edit>,
    }
}

impl Update {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let size = |it: &Edit| OVERHEAD + it.key.len() + it.value.as_ref().map_or(0, Bytes::len);
        OVERHEAD + self.edits.iter().map(size).sum::<usize>()
    }
}

wire_struct! {
    /// What one merge takes in. Its parts count in this order.
    #[derive(Default)]
    pub struct Batch {
        /// The author of the site that has sent it, or zero.
        pub via: u64,
        /// What that site had seen when it last compared ranges with this one.
        pub their_seen: Seen,
        /// Records of this site that the sender has seen and no longer has, so they were deleted.
        pub gone: Vec<Update>,
        /// Single records and tombstones, from a comparison of ranges or from a backup.
        pub records: Vec<Update>,
        /// With those, this site has the effect of all these commits.
        pub covers: Seen,
        /// The time of the latest tombstone that the sender had collected by then.
        pub horizon: u64,
        /// Whole commits, each after all that its author had seen.
        pub updates: Vec<Update>,
        /// The tombstones of these commits may go.
        pub collect: Seen,
        /// How long the agent has watched tombstones wait, which adds to the database's age.
        pub waited_ms: u64,
    }
}

wire_struct! {
    /// What is kept of a key beside its record. With `is_deleted` it is a *tombstone*.
    ///
    /// Sites compare the fingerprints of these bytes, and remove a record whose fingerprint the peer
    /// lacks. So a field that is added later must stay out of the fingerprint.
    pub struct Mark {
        pub stamp: Stamp,
        pub born: Stamp,
        pub is_deleted: bool,
        pub key: Bytes,
    }
}

/// What becomes of one edit. The numbers are stored in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It changes nothing.
    Ignored = 0,
    /// It replaces a write that its site had seen, or none.
    Follows = 1,
    /// It replaces a concurrent write.
    Beats = 2,
    /// A concurrent write stays.
    Loses = 3,
    /// The record goes, and leaves no tombstone.
    Removes = 4,
}

impl Verdict {
    const ALL: [Self; 5] = [Self::Ignored, Self::Follows, Self::Beats, Self::Loses, Self::Removes];

    /// Whether the edit changes the record, and so is a step of the merge.
    pub fn is_step(self) -> bool {
        matches!(self, Self::Follows | Self::Beats | Self::Removes)
    }
}

/// A batch with a verdict for each of its edits.
pub struct Merge {
    pub batch: Batch,
    pub verdicts: Vec<Verdict>,
}

impl Batch {
    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        self.all().map(Update::size).sum()
    }

    /// Whether its stamps, keys and values are within the limits. Other sites and backups make it.
    pub fn is_sound(&self) -> bool {
        let fits = |it: &Edit| {
            it.key.len() <= MAX_KEY && it.value.as_ref().is_none_or(|it| it.len() <= MAX_RECORD)
        };
        self.all().all(|it| is_possible(it.stamp) && it.edits.iter().all(fits))
            && self.covers.stamps().all(is_possible)
            && self.horizon < MAX_TIME
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Update> {
        self.gone.iter().chain(&self.records).chain(&self.updates)
    }

    fn edits_mut(&mut self) -> impl Iterator<Item = &mut Edit> {
        let all = self.gone.iter_mut().chain(&mut self.records).chain(&mut self.updates);
        all.flat_map(|update| &mut update.edits)
    }

    /// Drops the commits that a site has `seen`, and returns whether anything is left to do.
    pub(crate) fn drop_known(&mut self, seen: &Seen) -> bool {
        self.records.retain(|it| !seen.covers(it.stamp));
        self.updates.retain(|it| !seen.covers(it.stamp));
        self.all().next().is_some()
            || !seen.includes(&self.covers)
            || self.collect != Seen::default()
            || self.waited_ms > 0
    }

    /// Judges each edit for a site that has `seen` none of them, has collected tombstones up to the
    /// time `horizon`, and has the marks that `look_up` finds.
    pub(crate) fn judge<E>(
        &self,
        seen: &Seen,
        horizon: u64,
        mut look_up: impl FnMut(&[u8]) -> Result<Option<Mark>, E>,
    ) -> Result<Vec<Verdict>, E> {
        let (mut seen, mut horizon, mut verdicts) = (seen.clone(), horizon, Vec::new());
        // The stamp of each key that the batch has changed so far, and whether it is deleted.
        let mut changed = BTreeMap::<&[u8], Option<(Stamp, bool)>>::new();
        let first_update = self.gone.len() + self.records.len();
        for (index, &Update { stamp, ref edits }) in self.all().enumerate() {
            if index == first_update {
                seen.join(&self.covers);
                horizon = horizon.max(self.horizon);
            }
            for Edit { key, value, born, over } in edits {
                let held = match changed.get(&key[..]) {
                    Some(&held) => held,
                    None => look_up(key)?.map(|mark| (mark.stamp, mark.is_deleted)),
                };
                let verdict = match held {
                    _ if index < self.gone.len() && held == Some((stamp, false)) => {
                        Verdict::Removes
                    }
                    _ if index < self.gone.len() => Verdict::Ignored,
                    // This changes a record that was deleted here, and the delete may be the later.
                    None if value.is_some() && stamp.time <= horizon && seen.covers(*born) => {
                        Verdict::Loses
                    }
                    None => Verdict::Follows,
                    Some((held, _)) if held == stamp => Verdict::Ignored,
                    Some((held, is_deleted)) if held < stamp => {
                        let had_seen_it = if index < first_update {
                            self.their_seen.covers(held)
                        } else {
                            // A tombstone may have been collected at the commit's own site.
                            held == *over || is_deleted && *over == Stamp::default()
                        };
                        let agrees = is_deleted && value.is_none();
                        if had_seen_it || agrees { Verdict::Follows } else { Verdict::Beats }
                    }
                    Some((held, is_deleted)) => {
                        // A comparison of ranges can bring a record ahead of its predecessors.
                        // One author's writes are never concurrent, whoever has brought them.
                        let came_early = held.author == stamp.author
                            || !seen.covers(held) && self.their_seen.covers(held);
                        let agrees = is_deleted && value.is_none();
                        if came_early || agrees { Verdict::Ignored } else { Verdict::Loses }
                    }
                };
                if verdict.is_step() {
                    let stays = verdict != Verdict::Removes;
                    changed.insert(key, stays.then_some((stamp, value.is_none())));
                }
                verdicts.push(verdict);
            }
            if index >= first_update {
                seen.add(stamp);
            }
        }
        Ok(verdicts)
    }
}

/// If `transaction` is a merge, returns the last transaction that its node had applied.
pub fn merge_basis(transaction: &Transaction) -> Option<u64> {
    transaction.origin.serial.checked_sub(MERGE).filter(|&basis| basis < MERGE)
}

/// A step that carries `data` and has no effect. No record has its key, which starts with `nonce`.
pub fn carrier(nonce: u64, data: &impl Wire) -> Step {
    let mut key = nonce.to_be_bytes().to_vec();
    data.put(&mut key);
    Step::ExpectVersion { key: key.into(), version: 0 }
}

/// The data in the last of `steps`, if that is a [`carrier`].
pub fn carried<T: Wire>(steps: &[Step]) -> Option<T> {
    let Step::ExpectVersion { key, .. } = steps.last()? else { return None };
    T::from_bytes(key.slice(key.len().min(size_of::<u64>())..)).ok()
}

impl Merge {
    /// The keys that it stores or deletes.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        let edits = self.batch.all().flat_map(|update| &update.edits);
        edits.zip(&self.verdicts).filter(|it| it.1.is_step()).map(|it| &it.0.key)
    }

    /// The merge as a write. Each winner's key and value move to its step, so they are logged once.
    /// There is none if it would be too large for the log.
    pub fn into_change(mut self, nonce: u64) -> Option<Change> {
        let edits = self.batch.edits_mut().zip(&self.verdicts).filter(|it| it.1.is_step());
        let mut steps: Vec<_> = edits
            .map(|(it, _)| Step::Set { key: std::mem::take(&mut it.key), value: it.value.take() })
            .collect();
        let verdicts = Vec::from_iter(self.verdicts.iter().map(|&it| it as u8));
        steps.push(carrier(nonce, &(self.batch, verdicts)));
        Some(Change::Write { steps }).filter(|change| change.to_bytes().len() <= MAX_MERGE)
    }

    /// Undoes [`Self::into_change`].
    pub fn from_steps(steps: &[Step]) -> Option<Self> {
        let (mut batch, tags) = carried::<(Batch, Vec<u8>)>(steps)?;
        let verdicts = tags.into_iter().map(|tag| Verdict::ALL.get(usize::from(tag)).copied());
        let verdicts = verdicts.collect::<Option<Vec<_>>>()?;
        let edits = batch.edits_mut().zip(&verdicts).filter(|it| it.1.is_step());
        for ((edit, _), step) in edits.zip(steps) {
            let Step::Set { key, value } = step else { return None };
            (edit.key, edit.value) = (key.clone(), value.clone());
        }
        Some(Self { batch, verdicts })
    }
}

#[cfg(test)]
mod tests {
    use ctdb_protocol::persistent::{MAX_STEPS, MAX_TRANSACTION};

    use super::*;

    /// A site that catches up from two peers, or beside a restore, can get the later write first.
    #[test]
    fn a_write_that_arrives_after_its_successor_loses_only_to_another_author() {
        let edits = vec![Edit { value: Some("older".into()), ..Edit::default() }];
        let records = vec![Update { stamp: Stamp { time: 1, author: 1 }, edits }];
        let batch = Batch { records, ..Batch::default() };
        for (author, verdict) in [(1, Verdict::Ignored), (2, Verdict::Loses)] {
            let stamp = Stamp { time: 2, author };
            let held = Mark { stamp, born: stamp, is_deleted: false, key: Bytes::new() };
            let look_up = |_: &[u8]| Ok::<_, ()>(Some(held.clone()));
            assert_eq!(batch.judge(&Seen::default(), 0, look_up), Ok(vec![verdict]));
        }
    }

    #[test]
    fn the_largest_commit_of_a_client_fits_in_a_merge() {
        let empty = Step::Set { key: Bytes::new(), value: Some(Bytes::new()) };
        let value = Bytes::from(vec![0; MAX_TRANSACTION / MAX_STEPS - empty.to_bytes().len()]);
        let edits = vec![Edit { value: Some(value), ..Edit::default() }; MAX_STEPS];
        let updates = vec![Update { stamp: Stamp::default(), edits }];
        let batch = Batch { updates, ..Batch::default() };
        let verdicts = vec![Verdict::Follows; MAX_STEPS];
        assert!(Merge { batch, verdicts }.into_change(0).is_some());
    }
}
