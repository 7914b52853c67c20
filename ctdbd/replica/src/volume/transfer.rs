//! How a copy that is behind gets what it lacks from another, a slice at a time. Members and
//! mirrors do it alike.

use bytes::Bytes;
use ctdb_protocol::{wire_enum, wire_struct};

use super::base::{self, Base, Draft};
use super::log::{self, Place};
use super::{Condition, Volume};
use crate::disk::{Fault, Files, Tables};
use crate::format::{Frame, FramedEntry, Position};

wire_struct! {
    /// Asks for the next slice.
    pub struct Pull {
        /// The history that the asker follows.
        pub lineage: u64,
        /// How much of its log it knows to be committed.
        pub applied: Position,
        /// Where its log ends.
        pub head: Position,
        /// It is giving its copy up, and wants the checkpoint.
        pub whole: bool,
        /// The checkpoint that it has a part of, and how much.
        pub partial: Option<(Base, u64)>,
    }
}

wire_enum! {
    /// Answers a [`Pull`].
    pub enum Supply {
        /// The entries after `applied`. Those up to the transaction `committed` are committed.
        Entries { frames: Bytes, committed: u64 } = 1,
        /// A slice of the checkpoint, since the log does not reach back that far.
        Checkpoint { base: Base, offset: u64, frames: Bytes, lineage: u64 } = 2,
        /// All that the asker has is part of this lineage, which it may take as its own.
        Kin { lineage: u64 } = 3,
        /// The asker has transactions that are not part of this history, or cannot show otherwise.
        Diverged { why: String } = 4,
        /// The asker has more than this copy.
        Behind { number: u64 } = 5,
        /// This copy cannot serve just now.
        Later = 6,
    }
}

/// What a [`Supply`] came to.
pub enum Progress {
    /// There may be more.
    Some,
    /// The copy has all that it wants, or all that the other has committed.
    Done,
    /// The other copy has nothing to give just now.
    None,
    /// This disk has no room for all of it. The copy is sound, and keeps what did fit.
    Full,
    Diverged(String),
}

impl<F: Files, T: Tables> Volume<F, T> {
    /// What to ask for next, unless the volume is in no state to take it.
    pub fn pull(&self, whole: bool) -> Option<Pull> {
        let whole = whole || matches!(self.condition, Condition::Damaged(_));
        let lineage = self.ledger.as_ref()?.lineage;
        let partial = self.incoming.as_ref().map(|(base, draft)| (*base, draft.len));
        let pull =
            Pull { lineage, applied: self.state.applied, head: self.log.head, whole, partial };
        matches!(self.condition, Condition::Ready | Condition::Damaged(_)).then_some(pull)
    }

    pub fn supply(&mut self, pull: &Pull) -> Supply {
        let Some(lineage) = self.ledger.as_ref().filter(|_| self.is_ready()).map(|it| it.lineage)
        else {
            return Supply::Later;
        };
        // Within a lineage, what is not in this history was never committed. Across two, only a
        // log that is part of this one has nothing to lose.
        let is_kin = pull.lineage == lineage;
        let from = if is_kin { pull.applied } else { pull.head };
        let diverged = |why| Ok(Supply::Diverged { why });
        let supply = match self.log.place(from) {
            _ if pull.whole => self.supply_checkpoint(pull, lineage),
            Place::Within if is_kin => self.log.read(&mut self.files, from).map(|(frames, _)| {
                Supply::Entries { frames, committed: self.state.applied.number }
            }),
            Place::Within => Ok(Supply::Kin { lineage }),
            Place::Before if is_kin || from.number == 0 => self.supply_checkpoint(pull, lineage),
            Place::Before => diverged(format!(
                "it follows another history, and the cluster's log is too short to show that its \
                 {} transactions are shared",
                from.number
            )),
            Place::Beyond => Ok(Supply::Behind { number: self.log.head.number }),
            Place::Elsewhere => {
                diverged(format!("its transaction {} is not the cluster's", from.number))
            }
        };
        self.heed(supply).unwrap_or(Supply::Later)
    }

    /// Takes a slice for a copy outside the group. One of another lineage that is damaged cannot be
    /// compared, so it is replaced only if an operator has `confirmed` that.
    pub fn catch_up(&mut self, supply: Supply, confirmed: bool) -> Progress {
        let own = self.ledger.as_ref().map_or(0, |ledger| ledger.lineage);
        match (&supply, &self.condition) {
            (Supply::Checkpoint { lineage, .. }, Condition::Damaged(_))
                if !confirmed && ![0, *lineage].contains(&own) =>
            {
                Progress::Diverged("it is damaged, and follows another history".into())
            }
            _ => self.absorb(supply, None),
        }
    }

    /// Takes a slice in. With a `target`, the log is to end exactly there, committed or not.
    pub fn absorb(&mut self, supply: Supply, target: Option<Position>) -> Progress {
        let progress = match supply {
            Supply::Checkpoint { base, offset, frames, lineage } if self.pull(false).is_some() => {
                self.absorb_checkpoint(base, offset, frames, lineage)
            }
            _ if !self.is_ready() => Ok(Progress::None),
            Supply::Entries { frames, committed } => self.absorb_entries(frames, committed, target),
            Supply::Kin { lineage } => self
                .amend(|ledger| (ledger.lineage, ledger.joined) = (lineage, 0))
                .map(|()| Progress::Some),
            Supply::Diverged { why } => Ok(Progress::Diverged(why)),
            Supply::Behind { number } => Ok(Progress::Diverged(format!(
                "it has {} transactions, and the cluster only {number}",
                self.log.head.number
            ))),
            Supply::Checkpoint { .. } | Supply::Later => Ok(Progress::None),
        };
        self.heed(progress).unwrap_or(Progress::None)
    }

    fn supply_checkpoint(&mut self, pull: &Pull, lineage: u64) -> Result<Supply, Fault> {
        let base = self.base;
        let offset = pull.partial.filter(|&(of, len)| of == base && len < base.len);
        let offset = offset.map_or(0, |(_, len)| len);
        let frames = base::read(&mut self.files, base, offset)?;
        Ok(Supply::Checkpoint { base, offset, frames, lineage })
    }

    fn absorb_entries(
        &mut self,
        mut frames: Bytes,
        committed: u64,
        target: Option<Position>,
    ) -> Result<Progress, Fault> {
        let last = target.map_or(committed, |target| target.number);
        let (mut fresh, mut at) = (Vec::new(), self.state.applied);
        while let Ok(sealed) = FramedEntry::split(&mut frames) {
            // An entry that this copy has seen does not follow on, and is passed over.
            if sealed.entry.previous == at && sealed.position().number <= last {
                at = sealed.position();
                fresh.push(sealed);
            }
        }
        let Some(first) = fresh.first() else {
            return Ok(if at.number >= last { Progress::Done } else { Progress::None });
        };
        if let Err(error) = self.files.check_room(self.state.room_for(&fresh)) {
            return self.put_off(error.into());
        }
        if first.position() != self.log.head {
            self.retract()?;
        }
        let known = usize::from(self.tail.take().is_some());
        // A quota shows only when a write fails.
        let mut shortage = None;
        for index in known..fresh.len() {
            match self.log.append(&mut self.files, &fresh[index]) {
                Err(fault @ Fault::Full(_)) => {
                    shortage = Some(fault);
                    fresh.truncate(index);
                    break;
                }
                appended => appended?,
            }
        }
        self.log.sync(&mut self.files)?;

        let tail = fresh.pop_if(|sealed| sealed.position().number > committed);
        self.apply(&fresh)?;
        match tail {
            Some(tail) => self.hold(tail),
            None => self.seal()?,
        }
        if let Some(fault) = shortage {
            return self.put_off(fault);
        }
        Ok(if at.number >= last { Progress::Done } else { Progress::Some })
    }

    fn absorb_checkpoint(
        &mut self,
        base: Base,
        offset: u64,
        mut frames: Bytes,
        lineage: u64,
    ) -> Result<Progress, Fault> {
        self.abandon_checkpoint();
        let mut draft = match self.incoming.take() {
            _ if offset == 0 => {
                Draft::discard(&mut self.files);
                let room = self.state.room_for_checkpoint(base.len);
                let room = self.files.check_room(room).map_err(Fault::from);
                match room.and_then(|()| Draft::start(&mut self.files)) {
                    Ok(draft) => draft,
                    Err(fault) => return self.put_off(fault),
                }
            }
            Some((of, draft)) if (of, draft.len) == (base, offset) => draft,
            _ => return Ok(Progress::Some),
        };
        while !frames.is_empty() {
            let added = Frame::split(&mut frames)
                .and_then(|frame| draft.add(&mut self.files, &frame, &frame.item()?));
            match added {
                Ok(false) => {}
                Ok(true) => return self.replace(draft, lineage).map(|()| Progress::Some),
                Err(Fault::Files(_)) => return Ok(Progress::None),
                Err(fault) => {
                    Draft::discard(&mut self.files);
                    return self.put_off(fault);
                }
            }
        }
        self.incoming = Some((base, draft));
        Ok(Progress::Some)
    }

    /// Judges a fault that has left the copy sound. To rebuild it would make no room.
    fn put_off(&mut self, fault: Fault) -> Result<Progress, Fault> {
        let Fault::Full(why) = fault else { return Err(fault) };
        self.note(format!("there is no room to catch up ({why}); free some"));
        Ok(Progress::Full)
    }

    /// The old copy stays until the new one is whole. A crash in here leaves a copy that is behind
    /// and claims nothing.
    fn replace(&mut self, draft: Draft, lineage: u64) -> Result<(), Fault> {
        self.amend(|ledger| (ledger.joined, ledger.floor) = (0, 0))?;
        for (_, name) in log::list(&mut self.files)?.iter().rev() {
            self.files.remove(name)?;
        }
        let base = draft.install(&mut self.files)?;
        self.amend(|ledger| ledger.lineage = lineage)?;
        tracing::info!("received a full copy as of transaction {}", base.position.number);
        self.reload()
    }
}
