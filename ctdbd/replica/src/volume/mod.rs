//! One node's copy of the persistent databases.
//!
//! The checkpoint (`base`) and the `log` are what lasts, and the `state` is rebuilt from them. The
//! `ledger` has the copy's standing in the cluster. All entries of the log are committed and
//! applied, except perhaps the last: the *tail*.

mod base;
mod ledger;
mod log;
mod snapshot;
mod state;
mod transfer;

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::persistent::{Change, Step};
use ctdb_protocol::{DbId, Incarnation, KeyHash, Time};

use self::base::{Base, Draft, Loader};
use self::log::Log;
use self::state::{MAX_BURDEN, State};
pub use self::state::{Outcome, Purpose};
pub use self::transfer::{Progress, Pull, Supply};
use super::Settings;
use super::disk::{Fault, Files, Tables};
use super::format::{FRAME_HEAD, Frame, FramedEntry, Item, Ledger, Origin, Position, Term};

/// About how many bytes one step of a long job handles.
const SLICE: usize = 128 << 10;
/// How long a disk that has failed, or a checkpoint, is left alone.
const RESPITE: Duration = Duration::from_secs(3);

pub enum Condition {
    Loading(Box<Loader>),
    Ready,
    /// The files cannot be used for now.
    Failed(String),
    /// They never can, so only another node's copy helps.
    Damaged(String),
}

/// How far a check of the files has got.
pub enum Scrub {
    Checkpoint(Base, u64),
    Log(Position),
}

pub struct Volume<F, T> {
    pub files: F,
    pub state: State<T>,
    pub condition: Condition,
    /// None while it cannot be written.
    pub ledger: Option<Ledger>,
    pub log: Log,
    pub base: Base,
    pub tail: Option<FramedEntry>,
    /// What became of the transactions applied since this was last emptied.
    pub outcomes: Vec<(Origin, Outcome)>,
    /// Counts the times that the state was thrown away.
    pub epoch: u64,
    /// The last damage or failure.
    pub incident: Option<String>,
    /// Whether to write a checkpoint however short the log is, and keep no log before it.
    pub wants_checkpoint: bool,
    outgoing: Option<Draft>,
    incoming: Option<(Base, Draft)>,
    settings: Settings,
    id: u64,
    /// Whether a failure has yet to set `retry`.
    has_failed: bool,
    retry: Time,
}

impl<F: Files, T: Tables> Volume<F, T> {
    /// Reads the ledger. If there is none, a new one gets the random `id`.
    pub fn open(files: F, tables: T, settings: Settings, id: u64) -> Self {
        let mut volume = Self {
            files,
            state: State::new(tables),
            condition: Condition::Ready,
            ledger: None,
            log: Log::default(),
            base: Base::default(),
            tail: None,
            outcomes: Vec::new(),
            epoch: 0,
            incident: None,
            wants_checkpoint: false,
            outgoing: None,
            incoming: None,
            settings,
            id,
            has_failed: false,
            retry: Time::ZERO,
        };
        volume.reopen();
        volume
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.condition, Condition::Ready)
    }

    /// Whether it has failed in a way that an attempt at once would not mend.
    pub fn is_resting(&self) -> bool {
        matches!(self.condition, Condition::Failed(_)) && self.ledger.is_none()
    }

    /// The persistent databases, or what the ledger remembers of them.
    pub fn names(&self) -> &[DbId] {
        self.ledger.as_ref().map_or(&[], |ledger| &ledger.names)
    }

    pub fn set_current(&mut self, life: Option<Incarnation>) {
        self.state.tables.set_current(life);
    }

    /// The first phase of a commit: the entry becomes the tail. It lasts after [`Self::sync`].
    /// An error says why the disk has no room for it.
    pub fn prepare(&mut self, sealed: FramedEntry) -> Result<(), String> {
        assert!(self.tail.is_none());
        let room = self.state.room_for(std::slice::from_ref(&sealed));
        let room = self.files.check_room(room).map_err(Fault::from);
        match room.and_then(|()| self.log.append(&mut self.files, &sealed)) {
            Ok(()) => self.hold(sealed),
            Err(Fault::Full(why)) => return Err(why),
            Err(fault) => self.fail(fault),
        }
        Ok(())
    }

    /// Makes the log last, and says whether that worked.
    pub fn sync(&mut self) -> bool {
        let synced = self.log.sync(&mut self.files);
        self.require(synced)
    }

    /// The second phase: the tail, if there is one, is applied.
    pub fn commit(&mut self) {
        if let Some(tail) = self.tail.take() {
            let applied = self.apply(&[tail]).and_then(|()| self.seal());
            self.require(applied);
        }
    }

    /// The other second phase.
    pub fn abort(&mut self) {
        let retracted = self.retract();
        self.require(retracted);
    }

    /// Whether the tail may change a record, or anything about its database if there is no key.
    pub fn is_in_doubt(&self, db: DbId, key: Option<&[u8]>) -> bool {
        let mut transactions = self.tail.iter().flat_map(|tail| &tail.entry.transactions);
        transactions.any(|transaction| match &transaction.change {
            Change::Write { steps } => {
                transaction.db == db
                    && key.is_some_and(|key| steps.iter().any(|it| it.key() == key))
            }
            _ => true,
        })
    }

    /// Records a term, and whether this copy is up to date as it begins. Says whether that worked.
    pub fn record(&mut self, term: Term, joins: bool) -> bool {
        let floor = self.state.applied.number;
        let synced = if joins { self.log.sync(&mut self.files) } else { Ok(()) };
        let recorded = synced.and_then(|()| {
            self.amend(|ledger| {
                if joins {
                    (ledger.joined, ledger.lineage, ledger.floor) =
                        (term.number, term.lineage, floor);
                }
                ledger.term = term;
            })
        });
        self.require(recorded)
    }

    /// Notes in the ledger how long the log is, so that a loss of its end cannot pass unnoticed.
    pub fn raise_floor(&mut self) {
        let floor = self.state.applied.number;
        if self.is_ready() && self.ledger.as_ref().is_some_and(|ledger| ledger.floor < floor) {
            let raised = self.amend(|ledger| ledger.floor = floor);
            self.require(raised);
        }
    }

    /// Does a slice of loading or of a checkpoint, and says whether it did.
    pub fn work(&mut self, now: Time) -> bool {
        if std::mem::take(&mut self.has_failed) {
            self.retry = now + RESPITE;
        }
        match self.condition {
            Condition::Loading(_) => {
                let loaded = self.load();
                self.require(loaded);
            }
            Condition::Failed(_) if now >= self.retry => self.reopen(),
            Condition::Ready if now >= self.retry => match self.checkpoint() {
                Ok(worked) => return worked,
                Err(Fault::Full(why)) => {
                    self.note(format!("a checkpoint has failed: {why}"));
                    self.abandon_checkpoint();
                    self.retry = now + RESPITE;
                }
                Err(fault) => self.fail(fault),
            },
            _ => return false,
        }
        true
    }

    /// Whether a checkpoint has fallen so far behind the commits that they must wait for it.
    pub fn is_pressed(&self) -> bool {
        self.state.snapshots.get(&Purpose::Checkpoint).is_some_and(|it| it.burden > MAX_BURDEN)
    }

    /// Checks a slice of the files, and returns where to go on, if anywhere.
    pub fn scrub(&mut self, from: Option<Scrub>) -> Result<Option<Scrub>, Fault> {
        Ok(match from {
            Some(Scrub::Checkpoint(base, offset)) if base == self.base && offset < base.len => {
                let read = base::read(&mut self.files, base, offset)?;
                Some(Scrub::Checkpoint(base, offset + read.len() as u64))
            }
            Some(Scrub::Checkpoint(base, _)) if base == self.base => {
                self.log.check_headers(&mut self.files)?;
                Some(Scrub::Log(base.position))
            }
            Some(Scrub::Log(after)) => {
                let (_, end) = self.log.read(&mut self.files, after)?;
                (end != after && end != self.log.head).then_some(Scrub::Log(end))
            }
            _ => Some(Scrub::Checkpoint(self.base, 0)),
        })
    }

    /// Passes on what was read, or starts to repair what kept it from being read.
    pub fn heed<V>(&mut self, result: Result<V, Fault>) -> Option<V> {
        match result {
            Err(Fault::Files(why)) if self.is_ready() => {
                self.note(format!("{why}; a new checkpoint replaces it"));
                self.wants_checkpoint = true;
                None
            }
            result => result.map_err(|fault| self.fail(fault)).ok(),
        }
    }

    /// Stops using the copy.
    pub fn fail(&mut self, fault: Fault) {
        self.forget();
        (self.condition, self.has_failed) = match &fault {
            Fault::Files(why) => (Condition::Damaged(why.clone()), false),
            // The first time, there is no reason to wait.
            Fault::Tables(why) => (Condition::Failed(why.clone()), self.incident.is_some()),
            Fault::Full(why) | Fault::Unusable(why) => (Condition::Failed(why.clone()), true),
        };
        self.note(match fault {
            Fault::Files(why) => format!("{why}; another node's copy must replace this one"),
            Fault::Tables(why) => format!("{why}; the copy is rebuilt from the log"),
            Fault::Full(why) | Fault::Unusable(why) => why,
        });
    }

    /// Says whether a step that the copy cannot do without has worked.
    fn require(&mut self, result: Result<(), Fault>) -> bool {
        result.map_err(|fault| self.fail(fault)).is_ok()
    }

    fn note(&mut self, incident: String) {
        if self.incident.as_ref() != Some(&incident) && self.settings.is_kept {
            tracing::warn!("persistent databases: {incident}");
        }
        self.incident = Some(incident);
    }

    fn forget(&mut self) {
        self.set_current(None);
        self.state.clear();
        self.state.tables.release();
        (self.log, self.tail, self.outgoing, self.incoming) = Default::default();
        self.epoch += 1;
    }

    fn reopen(&mut self) {
        self.ledger = None;
        let opened = ledger::open(&mut self.files, self.id).and_then(|ledger| {
            self.ledger = Some(ledger);
            self.reload()
        });
        self.require(opened.map_err(|fault| Fault::Unusable(fault.to_string())));
    }

    fn reload(&mut self) -> Result<(), Fault> {
        self.forget();
        self.condition = Condition::Loading(Box::new(Loader::start(&mut self.files)?));
        Ok(())
    }

    fn load(&mut self) -> Result<(), Fault> {
        let Condition::Loading(loader) = &mut self.condition else { return Ok(()) };
        let Some(base) = loader.work(&mut self.files, &mut self.state)? else { return Ok(()) };
        let tail = loader.tail.take();
        (self.base, self.log) = (base, std::mem::take(&mut loader.log));
        let (head, floor) = (self.log.head.number, self.ledger.as_ref().map_or(0, |it| it.floor));
        if head < floor {
            return Err(Fault::Files(format!(
                "the log ends at transaction {head}, before {floor}"
            )));
        }
        self.log.reopen(&mut self.files, floor)?;
        self.note_names()?;
        match tail {
            Some(tail) => self.hold(tail),
            None => self.seal()?,
        }
        self.condition = Condition::Ready;
        Ok(())
    }

    fn amend(&mut self, change: impl FnOnce(&mut Ledger)) -> Result<(), Fault> {
        let unusable = |why: &str| Fault::Unusable(format!("the ledger cannot be written: {why}"));
        let mut ledger = self.ledger.take().ok_or_else(|| unusable("it is not open"))?;
        change(&mut ledger);
        ledger::save(&mut self.files, &mut ledger).map_err(|why| unusable(&why.to_string()))?;
        self.ledger = Some(ledger);
        Ok(())
    }

    fn note_names(&mut self) -> Result<(), Fault> {
        let names = || self.state.catalog.values().filter(|it| it.target.is_none()).map(|it| it.id);
        if names().eq(self.names().iter().copied()) {
            return Ok(());
        }
        let names = names().collect();
        self.amend(|ledger| ledger.names = names)
    }

    fn hold(&mut self, tail: FramedEntry) {
        for transaction in &tail.entry.transactions {
            let Change::Write { steps } = &transaction.change else {
                self.state.tables.hold(None);
                continue;
            };
            for step in steps.iter().filter(|step| matches!(step, Step::Set { .. })) {
                self.state.tables.hold(Some(KeyHash::of(transaction.db, step.key())));
            }
        }
        self.tail = Some(tail);
    }

    fn apply(&mut self, entries: &[FramedEntry]) -> Result<(), Fault> {
        let mut outcomes = Vec::new();
        for sealed in entries {
            self.state.apply(sealed, |origin, outcome| outcomes.push((origin, outcome)))?;
        }
        self.state.show()?;
        self.state.tables.release();
        self.note_names()?;
        self.outcomes.append(&mut outcomes);
        Ok(())
    }

    /// Follows a commit that leaves no tail, which is when the log can start a new file.
    fn seal(&mut self) -> Result<(), Fault> {
        let started = self.start_checkpoint().and_then(|started| {
            let is_long = self.log.open_bytes() >= self.settings.log_bytes / 16;
            if is_long && !started { self.log.roll(&mut self.files) } else { Ok(()) }
        });
        match started.and(self.log.mark_committed(&mut self.files)) {
            // Both can wait until there is room.
            Err(Fault::Full(_)) => Ok(()),
            result => result,
        }
    }

    fn retract(&mut self) -> Result<(), Fault> {
        if self.tail.take().is_some() {
            self.log.retract(&mut self.files)?;
            self.state.tables.release();
        }
        Ok(())
    }

    /// A checkpoint is due when the log has outgrown the last one, so each byte is written a
    /// bounded number of times.
    fn start_checkpoint(&mut self) -> Result<bool, Fault> {
        let logged = self.log.bytes_since(self.base.position.number);
        let is_due = self.wants_checkpoint || logged > self.base.len.max(self.settings.log_bytes);
        if !is_due || self.outgoing.is_some() || self.incoming.is_some() || self.tail.is_some() {
            return Ok(false);
        }
        self.files.check_room(self.base.len as usize)?;
        self.log.roll(&mut self.files)?;
        self.outgoing = Some(Draft::start(&mut self.files)?);
        self.state.snapshot(Purpose::Checkpoint, None);
        Ok(true)
    }

    fn checkpoint(&mut self) -> Result<bool, Fault> {
        let Some(draft) = &mut self.outgoing else { return self.start_checkpoint() };
        let Some(item) = self.state.next_item(Purpose::Checkpoint)? else {
            self.abandon_checkpoint();
            return Ok(true);
        };
        draft.add(&mut self.files, &item.frame(), &item)?;
        if let Some(draft) = self.outgoing.take_if(|_| matches!(item, Item::End { .. })) {
            let old = std::mem::replace(&mut self.base, draft.install(&mut self.files)?);
            // The log since the old checkpoint spares a node that was away for a moment a full copy.
            let keep = if std::mem::take(&mut self.wants_checkpoint) { self.base } else { old };
            self.log.trim(&mut self.files, keep.position.number)?;
        }
        Ok(true)
    }

    fn abandon_checkpoint(&mut self) {
        if self.outgoing.take().is_some() {
            self.state.snapshots.remove(&Purpose::Checkpoint);
            Draft::discard(&mut self.files);
        }
    }
}

/// The ledger in `files`, or a blank one. It writes and syncs nothing.
pub fn read_ledger(files: &mut impl Files) -> Ledger {
    ledger::read(files).ok().flatten().unwrap_or_default()
}

/// Reads and checks whole frames from the start of `range`: at least one, and about `budget` bytes.
fn read_frames(
    files: &mut impl Files,
    name: &str,
    range: Range<u64>,
    budget: usize,
) -> Result<(Bytes, Vec<Frame>), Fault> {
    let left = usize::try_from(range.end - range.start).unwrap_or(usize::MAX);
    let first = Frame::len_of(&files.read(name, range.start, FRAME_HEAD)?).unwrap_or(0);
    let wanted = budget.max(first).min(left);
    let bytes = Bytes::from(files.read(name, range.start, wanted)?);
    let (mut rest, mut frames) = (bytes.clone(), Vec::new());
    // A frame that the budget has cut is left for the next call, where it comes first.
    while frames.is_empty()
        || wanted == left && bytes.len() - rest.len() < left
        || Frame::len_of(&rest).is_some_and(|len| len <= rest.len())
    {
        frames.push(Frame::split(&mut rest).map_err(|fault| fault.in_file(name))?);
    }
    Ok((bytes.slice(..bytes.len() - rest.len()), frames))
}
