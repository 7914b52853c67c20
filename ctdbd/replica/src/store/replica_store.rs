//! The [`ReplicaStore`], which keeps the log, the checkpoint, the ledger and the databases in step,
//! and rebuilds them after a failure.
//!
//! Every entry in the log is committed and applied, except perhaps the last. That one is
//! *prepared*: it is in doubt until the coordinator commits or aborts it.

use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::persistent::{Change, Step};
use ctdb_protocol::{DbId, KeyHash, Time};

use super::checkpoint::{CheckpointWriter, Checkpoints};
use super::databases::{Databases, Outcome};
use super::ledger::LedgerFile;
use super::loader::Loader;
use super::log::{self, Log};
use crate::api::Settings;
use crate::disk::{Fault, Files, Tables};
use crate::format::{FramedEntry, Origin, Position, Term, Transaction};
use crate::linked::SITES;

/// How long to wait before reopening files that have failed, or retrying a checkpoint.
const RETRY_DELAY: Duration = Duration::from_secs(3);
/// The most bytes of commits that are kept for other sites, unless the log is shorter.
const MAX_BACKLOG: u64 = 64 << 20;

pub enum Availability {
    Loading(Box<Loader>),
    Ready,
    /// The files cannot be used for now, for this reason. They are opened again after a delay.
    Failed(String),
    /// The files are damaged, so only another node's copy can repair this one.
    Damaged(String),
}

pub struct ReplicaStore<F, T> {
    pub(super) files: F,
    pub databases: Databases<T>,
    pub ledger: LedgerFile,
    pub log: Log,
    pub checkpoints: Checkpoints,
    pub availability: Availability,
    /// The outcomes of applied transactions that the replica has yet to take, each with its sum if
    /// it may be an increment.
    pub outcomes: Vec<(Origin, Outcome, Option<Bytes>)>,
    /// How often the databases have been thrown away. Other parts watch this to notice a failure.
    pub resets: u64,
    /// The last damage or failure.
    pub incident: Option<String>,
    /// Why the disk had no room for the last entry that was proposed, if it had none.
    pub no_room: Option<String>,
    prepared: Option<FramedEntry>,
    settings: Settings,
    new_ledger_id: u64,
    /// Whether a failure has yet to set `retry_at`. Failures happen where the time is not at hand.
    needs_retry_delay: bool,
    retry_at: Time,
}

impl<F: Files, T: Tables> ReplicaStore<F, T> {
    /// Opens the ledger, and starts to load. If there is no ledger, a new one gets the random id.
    pub fn open(files: F, tables: T, settings: Settings, new_ledger_id: u64) -> Self {
        let mut store = Self {
            files,
            databases: Databases::new(tables),
            ledger: LedgerFile::default(),
            log: Log::default(),
            checkpoints: Checkpoints::default(),
            availability: Availability::Ready,
            outcomes: Vec::new(),
            resets: 0,
            incident: None,
            no_room: None,
            prepared: None,
            settings,
            new_ledger_id,
            needs_retry_delay: false,
            retry_at: Time::ZERO,
        };
        store.databases.linked.backlog_limit = settings.log_bytes.min(MAX_BACKLOG) as usize;
        store.reopen();
        store
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.availability, Availability::Ready)
    }

    pub fn is_loading(&self) -> bool {
        matches!(self.availability, Availability::Loading(_))
    }

    /// The first phase of a commit: appends the entry, which survives a crash after [`Self::sync`].
    /// After [`Fault::Full`] the store is as before. Pass any other fault to [`Self::fail`].
    pub fn prepare(&mut self, entry: FramedEntry) -> Result<(), Fault> {
        if self.prepared.is_some() || !entry.follows(self.log.head()) {
            let last = self.databases.applied().number;
            return Err(Fault::Unusable(format!("a new entry does not follow transaction {last}")));
        }
        self.files.check_room(self.databases.room_for(std::slice::from_ref(&entry)))?;
        self.log.append(&mut self.files, &entry)?;
        self.set_prepared(entry);
        Ok(())
    }

    /// Syncs the log, and returns whether that worked.
    pub fn sync(&mut self) -> bool {
        let synced = self.log.sync(&mut self.files);
        self.ok_or_fail(synced).is_some()
    }

    /// The second phase of a commit: applies the prepared entry, if there is one.
    pub fn commit(&mut self) {
        if let Some(entry) = self.prepared.take() {
            let applied = self.apply(&[entry]).and_then(|()| self.finish_commit());
            self.ok_or_fail(applied);
        }
    }

    /// Removes the prepared entry from the log, if there is one.
    pub fn abort(&mut self) {
        let removed = self.remove_prepared();
        self.ok_or_fail(removed);
    }

    pub fn prepared_transactions(&self) -> impl Iterator<Item = &Transaction> {
        self.prepared.iter().flat_map(|prepared| &prepared.entry.transactions)
    }

    pub fn prepared_position(&self) -> Option<Position> {
        self.prepared.as_ref().map(FramedEntry::position)
    }

    /// Whether the prepared entry may change anything about a database.
    pub fn may_change(&self, db: DbId) -> bool {
        self.is_in_doubt(db, None) || self.prepared_transactions().any(|it| it.db == db)
    }

    /// Whether the prepared entry may change a record or, with no `key`, a database's rights.
    pub fn is_in_doubt(&self, db: DbId, key: Option<&[u8]>) -> bool {
        self.prepared_transactions().any(|transaction| match &transaction.change {
            Change::Write { steps } => {
                transaction.db == db && steps.iter().any(|step| key == Some(&step.key()[..]))
            }
            _ => true,
        })
    }

    /// Writes a term to the ledger, and whether this copy `joins` its group. Returns whether that
    /// worked.
    pub fn record_term(&mut self, term: Term, joins: bool) -> bool {
        if joins && !self.sync() {
            return false;
        }
        if joins {
            self.checkpoints.abandon_incoming(&mut self.files);
        }
        let floor = self.databases.applied().number;
        let recorded = self.ledger.update(&mut self.files, |ledger| {
            if joins {
                (ledger.joined, ledger.lineage, ledger.floor) = (term.number, term.lineage, floor);
            }
            ledger.term = term;
        });
        self.ok_or_fail(recorded).is_some()
    }

    /// Writes the log's length to the ledger, so that a loss of its end cannot pass unnoticed.
    pub fn record_log_length(&mut self) {
        let floor = self.databases.applied().number;
        if self.is_ready() && self.ledger.get().is_some_and(|ledger| ledger.floor < floor) {
            let recorded = self.ledger.update(&mut self.files, |ledger| ledger.floor = floor);
            self.ok_or_fail(recorded);
        }
    }

    /// Loads a slice, reopens the files or writes a slice of a checkpoint. Returns whether it did.
    pub fn work(&mut self, now: Time) -> bool {
        if std::mem::take(&mut self.needs_retry_delay) {
            self.retry_at = now + RETRY_DELAY;
        }
        match self.availability {
            Availability::Loading(_) => {
                let loaded = self.load_slice();
                self.ok_or_fail(loaded);
            }
            Availability::Failed(_) if now >= self.retry_at => self.reopen(),
            Availability::Ready if now >= self.retry_at => match self.advance_checkpoint() {
                Ok(worked) => return worked,
                Err(Fault::Full(why)) => {
                    self.record_incident(format!("a checkpoint has failed: {why}"));
                    self.checkpoints.abandon(&mut self.files, &mut self.databases);
                    self.retry_at = now + RETRY_DELAY;
                }
                Err(fault) => self.fail(fault),
            },
            _ => return false,
        }
        true
    }

    /// Unwraps the result of a read. If it has met a damaged file while the databases are sound,
    /// a new checkpoint repairs that. After any other fault, the store fails.
    pub fn ok_or_repair<V>(&mut self, result: Result<V, Fault>) -> Option<V> {
        match result {
            Err(Fault::Files(why)) if self.is_ready() => {
                self.record_incident(format!("{why}; a new checkpoint replaces it"));
                self.checkpoints.request();
                None
            }
            result => self.ok_or_fail(result),
        }
    }

    /// Unwraps the result of a step that the copy cannot do without. After a fault, the store
    /// fails.
    pub(super) fn ok_or_fail<V>(&mut self, result: Result<V, Fault>) -> Option<V> {
        result.map_err(|fault| self.fail(fault)).ok()
    }

    /// Stops using the copy until it is rebuilt or replaced.
    pub fn fail(&mut self, fault: Fault) {
        self.reset();
        let (failed, damaged) = (Availability::Failed, Availability::Damaged);
        let remedy;
        (self.availability, self.needs_retry_delay, remedy) = match &fault {
            Fault::Files(why) => {
                (damaged(why.clone()), false, "; another node's copy must replace this one")
            }
            // Damaged tables are rebuilt at once, unless there has been an incident before.
            Fault::Tables(why) => {
                (failed(why.clone()), self.incident.is_some(), "; the copy is rebuilt from the log")
            }
            Fault::Full(why) | Fault::Unusable(why) => (failed(why.clone()), true, ""),
        };
        self.record_incident(format!("{fault}{remedy}"));
    }

    pub(super) fn record_incident(&mut self, incident: String) {
        if self.incident.as_ref() != Some(&incident) && self.settings.is_kept {
            tracing::warn!("persistent databases: {incident}");
        }
        self.incident = Some(incident);
    }

    /// Appends entries from another copy, which follow the last one applied here, and applies those
    /// up to the transaction `committed`. If only some fit, it returns the [`Fault::Full`].
    pub(super) fn append_pulled(
        &mut self,
        mut entries: Vec<FramedEntry>,
        committed: u64,
    ) -> Result<Option<Fault>, Fault> {
        // The entry that is prepared here is either the first of them, or was aborted.
        if entries.first().map(FramedEntry::position) != Some(self.log.head()) {
            self.remove_prepared()?;
        }
        let already_logged = usize::from(self.prepared.take().is_some());
        // The check for room does not see quotas, so a write may still find the disk full.
        let mut disk_full = None;
        for index in already_logged..entries.len() {
            match self.log.append(&mut self.files, &entries[index]) {
                Err(fault @ Fault::Full(_)) => {
                    disk_full = Some(fault);
                    entries.truncate(index);
                    break;
                }
                appended => appended?,
            }
        }
        self.log.sync(&mut self.files)?;

        let prepared = entries.pop_if(|entry| entry.position().number > committed);
        self.apply(&entries)?;
        match prepared {
            Some(entry) => self.set_prepared(entry),
            None => self.finish_commit()?,
        }
        Ok(disk_full)
    }

    /// Replaces the copy with a whole checkpoint from another node. A crash in here leaves a copy
    /// whose ledger says that it was in no group, so no election trusts it.
    pub(super) fn replace(&mut self, writer: CheckpointWriter, lineage: u64) -> Result<(), Fault> {
        self.ledger.update(&mut self.files, |ledger| (ledger.joined, ledger.floor) = (0, 0))?;
        for (_, name) in log::list(&mut self.files)?.iter().rev() {
            self.files.remove(name)?;
        }
        let installed = writer.install(&mut self.files)?;
        self.ledger.update(&mut self.files, |ledger| ledger.lineage = lineage)?;
        tracing::info!("received a full copy as of transaction {}", installed.position.number);
        self.reload()
    }

    /// Throws away all that was built from the files.
    fn reset(&mut self) {
        self.databases.clear();
        self.checkpoints.reset();
        (self.log, self.prepared) = Default::default();
        self.resets += 1;
    }

    fn reopen(&mut self) {
        let opened = self.ledger.open(&mut self.files, self.new_ledger_id);
        if let Err(fault) = opened.and_then(|()| self.reload()) {
            self.fail(Fault::Unusable(fault.to_string()));
        }
    }

    fn reload(&mut self) -> Result<(), Fault> {
        self.reset();
        self.availability = Availability::Loading(Box::new(Loader::start(&mut self.files)?));
        Ok(())
    }

    fn load_slice(&mut self) -> Result<(), Fault> {
        let Availability::Loading(loader) = &mut self.availability else { return Ok(()) };
        if loader.load_slice(&mut self.files, &mut self.databases)? {
            return Ok(());
        }
        let prepared = loader.prepared.take();
        (self.checkpoints.installed, self.log) =
            (loader.checkpoint, std::mem::take(&mut loader.log));
        self.log.reopen(&mut self.files, self.ledger.get().map_or(0, |ledger| ledger.floor))?;
        self.record_names()?;
        match prepared {
            Some(entry) => self.set_prepared(entry),
            None => self.finish_commit()?,
        }
        self.availability = Availability::Ready;
        Ok(())
    }

    /// Keeps the ledger's list of persistent databases up to date.
    fn record_names(&mut self) -> Result<(), Fault> {
        let named = || self.databases.named().map(|database| database.id);
        let names = || named().chain(self.databases.get(SITES).map(|_| SITES));
        if names().eq(self.ledger.get().iter().flat_map(|ledger| &ledger.names).copied()) {
            return Ok(());
        }
        self.ledger.update(&mut self.files, |ledger| ledger.names = names().collect())
    }

    /// Keeps the bypass off all that the entry may change, until it is committed or aborted.
    fn set_prepared(&mut self, prepared: FramedEntry) {
        for transaction in &prepared.entry.transactions {
            let Change::Write { steps } = &transaction.change else {
                self.databases.tables.hold(None);
                continue;
            };
            for step in steps.iter().filter(|step| matches!(step, Step::Set { .. })) {
                self.databases.tables.hold(Some(KeyHash::of(transaction.db, step.key())));
            }
        }
        self.prepared = Some(prepared);
    }

    fn remove_prepared(&mut self) -> Result<(), Fault> {
        if self.prepared.take().is_some() {
            self.log.remove_last(&mut self.files)?;
            self.databases.tables.release();
        }
        Ok(())
    }

    /// Applies committed entries. Their outcomes count only if all of this works.
    fn apply(&mut self, entries: &[FramedEntry]) -> Result<(), Fault> {
        let mut outcomes = Vec::new();
        self.databases.apply(entries, |origin, outcome| outcomes.push((origin, outcome)))?;
        self.databases.tables.release();
        self.record_names()?;
        let sums = entries.iter().flat_map(|it| &it.entry.transactions).map(Transaction::sum);
        let outcomes = outcomes.into_iter().zip(sums);
        self.outcomes.extend(outcomes.map(|((origin, outcome), sum)| (origin, outcome, sum)));
        Ok(())
    }

    /// Runs when no entry is prepared, which is the only time that the log can start a new file.
    fn finish_commit(&mut self) -> Result<(), Fault> {
        let started = self.start_checkpoint_if_due().and_then(|started| {
            let is_long = self.log.last_file_len() >= self.settings.log_bytes / 16;
            if is_long && !started { self.log.start_file(&mut self.files) } else { Ok(()) }
        });
        match started.and(self.log.write_commit_record(&mut self.files)) {
            // The checkpoint, the new file and the commit record can all wait until there is room.
            Err(Fault::Full(_)) => Ok(()),
            result => result,
        }
    }

    fn start_checkpoint_if_due(&mut self) -> Result<bool, Fault> {
        if self.databases.take_waste() {
            self.checkpoints.request();
        }
        if self.prepared.is_some() || !self.checkpoints.is_due(&self.log, self.settings.log_bytes) {
            return Ok(false);
        }
        self.checkpoints.start(&mut self.files, &mut self.log, &mut self.databases).map(|()| true)
    }

    fn advance_checkpoint(&mut self) -> Result<bool, Fault> {
        let Self { checkpoints, files, log, databases, .. } = self;
        Ok(checkpoints.write_slice(files, log, databases)? || self.start_checkpoint_if_due()?)
    }
}
