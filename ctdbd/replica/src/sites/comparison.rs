//! Finds what differs between two sites' copies of a database, at a cost that follows the
//! difference. The asking site splits each range whose checksum differs, until it has few marks
//! there. It lists those, and gets the other's records that it has not seen.
//!
//! A record that the other site has seen and does not have was deleted, even if its tombstone is
//! gone. So a site that was away for any time brings no record back.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use ctdb_protocol::DbId;

use super::message::{Answer, Probe};
use crate::disk::{Fault, Tables};
use crate::linked::batch::Mark;
use crate::linked::ranges::{PARTS, Range};
use crate::linked::{Batch, Edit, Seen, Update};
use crate::store::Databases;

/// A range with more marks than this is split, and one with fewer is listed.
const SPLIT_ABOVE: u64 = 32;
/// The most marks in one probe, and the most probes in one message.
const MAX_LISTED: usize = 256;
const MAX_PROBES: usize = 128;
/// About how many bytes one message of answers has, and the most marks that are read for one.
const ANSWER_BYTES: usize = 1 << 20;
const MAX_READ: usize = 8192;

/// The asking site's side of one comparison.
pub struct Comparison {
    /// The ranges that may differ, each with about how many marks this site has there.
    todo: Vec<(Range, u64)>,
    /// The probes that have yet to be answered.
    asked: Vec<Asked>,
}

enum Asked {
    /// A range, and how many marks this site has in each part.
    Parts(Range, [u64; PARTS]),
    Marks(Range, Vec<Listed>),
}

/// A mark with its key's hash and its fingerprint.
type Listed = (u64, u64, Mark);

/// Reads about `limit` marks from the start of `range`, and returns the last hash that they cover.
fn list<T: Tables>(
    databases: &Databases<T>,
    db: DbId,
    range: Range,
    limit: usize,
) -> Result<(Vec<Listed>, u64), Fault> {
    let (mut marks, mut last) = (Vec::<Listed>::new(), range.last);
    databases.scan_marks(db, range, |hash, fingerprint, mark| {
        if marks.len() >= limit && marks.last().is_some_and(|it| it.0 != hash) {
            last = hash - 1;
            return ControlFlow::Break(());
        }
        marks.push((hash, fingerprint, mark));
        ControlFlow::Continue(())
    })?;
    Ok((marks, last))
}

impl Comparison {
    pub fn new() -> Self {
        Self { todo: vec![(Range::ALL, u64::MAX)], asked: Vec::new() }
    }

    pub fn is_waiting(&self) -> bool {
        !self.asked.is_empty()
    }

    pub fn is_done(&self) -> bool {
        self.todo.is_empty() && self.asked.is_empty()
    }

    /// The next probes. Call it only when the last are answered.
    pub fn ask<T: Tables>(
        &mut self,
        databases: &Databases<T>,
        db: DbId,
    ) -> Result<Vec<Probe>, Fault> {
        let (mut probes, mut read) = (Vec::new(), 0);
        while probes.len() < MAX_PROBES
            && read < MAX_READ
            && let Some((range, count)) = self.todo.pop()
        {
            if count > SPLIT_ABOVE && range.part_size().is_some() {
                let sums = databases.part_sums(db, range)?;
                read += range.marks_read(&sums);
                probes.push(Probe::Parts { range, checksums: sums.map(|it| it.checksum).into() });
                self.asked.push(Asked::Parts(range, sums.map(|it| it.count)));
            } else {
                let (marks, last) = list(databases, db, range, MAX_LISTED)?;
                self.postpone_rest(range, last);
                let range = Range { last, ..range };
                let fingerprints = marks.iter().map(|it| it.1).collect();
                probes.push(Probe::Marks { range, fingerprints });
                self.asked.push(Asked::Marks(range, marks));
            }
        }
        Ok(probes)
    }

    fn postpone_rest(&mut self, range: Range, done: u64) {
        if done < range.last {
            self.todo.push((Range { first: done + 1, ..range }, 0));
        }
    }

    /// Takes the answers of a site that has `seen` these commits. Returns what they show, or `None`
    /// if they do not fit the probes.
    pub fn receive(&mut self, seen: Seen, answers: Vec<Answer>) -> Option<Batch> {
        if !(1..=self.asked.len()).contains(&answers.len()) {
            return None;
        }
        let (mut found, mut answers) = (Batch::default(), answers.into_iter());
        for asked in std::mem::take(&mut self.asked) {
            match (asked, answers.next()) {
                (Asked::Parts(range, _), None) => self.todo.push((range, u64::MAX)),
                (Asked::Marks(range, _), None) => self.todo.push((range, 0)),
                (Asked::Parts(range, counts), Some(Answer::Parts { differing })) => {
                    let parts = range.parts().zip(counts).enumerate();
                    self.todo.extend(parts.filter(|it| differing >> it.0 & 1 == 1).map(|it| it.1));
                }
                (Asked::Marks(range, marks), Some(Answer::Marks { last, records, lacked }))
                    if last >= range.first =>
                {
                    self.postpone_rest(range, last);
                    let lacked = BTreeSet::from_iter(lacked);
                    let theirs: BTreeMap<_, _> = (records.iter())
                        .flat_map(|it| it.edits.iter().map(|edit| (&edit.key, it.stamp)))
                        .collect();
                    for (hash, fingerprint, Mark { stamp, is_deleted, key, .. }) in marks {
                        let is_missing = hash <= last && lacked.contains(&fingerprint);
                        let is_replaced = theirs.get(&key).is_some_and(|&theirs| theirs > stamp);
                        if is_missing && seen.covers(stamp) && !is_deleted && !is_replaced {
                            let edits = vec![Edit { key, ..Edit::default() }];
                            found.gone.push(Update { stamp, edits });
                        }
                    }
                    found.records.extend(records);
                }
                _ => return None,
            }
        }
        found.their_seen = seen;
        Some(found)
    }
}

/// Answers the first of the `probes` of a site that has `seen` these commits, and as many more as
/// fit in a message.
pub fn answer<T: Tables>(
    databases: &Databases<T>,
    db: DbId,
    seen: &Seen,
    probes: Vec<Probe>,
) -> Result<Vec<Answer>, Fault> {
    databases.tables.check(db)?;
    let (mut answers, mut bytes, mut read) = (Vec::new(), 0, 0);
    for probe in probes.into_iter().take(MAX_PROBES) {
        if bytes >= ANSWER_BYTES || read >= MAX_READ {
            break;
        }
        answers.push(match probe {
            Probe::Parts { range, checksums } => {
                let sums = databases.part_sums(db, range)?;
                read += range.marks_read(&sums);
                let parts = sums.into_iter().zip(checksums).enumerate();
                let differing = parts.filter(|(_, (ours, theirs))| ours.checksum != *theirs);
                Answer::Parts { differing: differing.map(|(index, _)| 1 << index).sum() }
            }
            Probe::Marks { range, fingerprints } => {
                let (marks, mut last) = list(databases, db, range, MAX_READ - read)?;
                let (mut lacked, mut records) = (BTreeSet::from_iter(fingerprints), Vec::new());
                let mut previous = None;
                for (hash, fingerprint, Mark { stamp, born, key, .. }) in marks {
                    if bytes >= ANSWER_BYTES && previous.is_some_and(|it| it != hash) {
                        last = hash - 1;
                        break;
                    }
                    (previous, read) = (Some(hash), read + 1);
                    if !lacked.remove(&fingerprint) && !seen.covers(stamp) {
                        let value = databases.fetch(db, &key)?.map(|(_, value)| value);
                        let edits = vec![Edit { key, value, born, ..Edit::default() }];
                        let record = Update { stamp, edits };
                        bytes += record.size();
                        records.push(record);
                    }
                }
                Answer::Marks { last, records, lacked: lacked.into_iter().collect() }
            }
        });
    }
    Ok(answers)
}
