//! Loads tdb files into the cluster's databases.

use std::mem;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ctdb_protocol::DbId;
use ctdb_protocol::limits::{MAX_KEY, MAX_RECORD};
use ctdb_protocol::persistent::{Change, MAX_STEPS, Step};
use ctdb_protocol::text::Quoted;
use libctdb::Client;
use ltdb::persistent::stored::record_checksum;
use ltdb::tdb::plain::{self, Records};

use super::contents::{Contents, Summary};
use crate::persistent::backup;
use crate::persistent::requests::{commit, databases};

/// How the names of Samba's temporary databases start. A name that is made persistent stays so, and
/// with one of these Samba could never run on the cluster.
const TEMPORARY: [&str; 6] =
    ["brlock.", "g_lock.", "leases.", "locking.", "netlogon_creds_cli.", "smbXsrv_"];

/// How far an import raises the sequence number. That is more than Samba can commit while the
/// import's last step is under way, so no number ever names two states.
const SEQUENCE_STEP: u64 = 1_000_000;

/// The bytes of keys and values in one transaction, unless a single record has more. So few
/// bytes cannot make more distinct records than a transaction may have steps.
const BATCH: usize = 2 * MAX_STEPS;

/// A file that has passed all checks.
pub(crate) struct Source {
    /// The database that it is for.
    pub(crate) name: String,
    path: PathBuf,
    contents: Contents,
}

impl Source {
    /// Reads `NAME.tdb.NODE` as a file of Samba's CTDB, and `NAME.tdb` as a stand-alone Samba's.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let file_name = path.file_name().unwrap_or_default().to_str().unwrap_or_default();
        let numbered = file_name.rsplit_once('.').filter(|(_, node)| node.parse::<u32>().is_ok());
        let name = numbered.map_or(file_name, |(name, _)| name);
        ensure!(name.ends_with(".tdb"), "its name is neither NAME.tdb.NODE nor NAME.tdb");
        let is_temporary = TEMPORARY.iter().any(|start| name.starts_with(start));
        ensure!(!is_temporary, "it is one of Samba's temporary databases; leave it out");
        let convert = if numbered.is_some() { Contents::from_headed } else { Contents::from_bare };
        let contents = convert(plain::read(path)?)?;
        for (key, value) in &contents.records {
            for (what, len, limit) in
                [("key", key.len(), MAX_KEY), ("value", value.len(), MAX_RECORD)]
            {
                ensure!(len <= limit, "a {what} of {len} bytes is above the limit of {limit}");
            }
        }
        Ok(Self { name: name.into(), path: path.into(), contents })
    }
}

/// A database whose records are to be replaced.
struct Replacement {
    name: String,
    old_checksum: u64,
    records: Records,
}

/// Gives each database its file's records, in one step. None changes until all files are loaded
/// into drafts. One that has those records already is left alone, so an import can be repeated.
pub(crate) fn import(
    client: &Client,
    sources: Vec<Source>,
    may_replace: bool,
) -> Result<Vec<Summary>> {
    let existing = databases(client)?;
    let (mut summaries, mut replacements, mut occupied) = (Vec::new(), Vec::new(), Vec::new());
    for Source { name, path, mut contents } in sources {
        let failed = || format!("cannot import into {}", Quoted(&name));
        let exists = existing.iter().any(|database| database.name == name);
        let old = if exists { backup::records(client, &name) } else { Ok(Records::new()) };
        let old = old.with_context(failed)?;
        let old_checksum = checksum(&old);
        let old = Contents::from_bare(old).with_context(failed)?;
        if !may_replace && old.records == contents.records && old.sequence > contents.sequence {
            summaries.push(old.summary(&name, &path));
            continue;
        }
        if !may_replace && !old.records.is_empty() && old.records != contents.records {
            occupied.push(Quoted(&name).to_string());
        }
        let sequence = old.sequence.max(contents.sequence).checked_add(SEQUENCE_STEP);
        contents.sequence =
            sequence.context("the sequence number is too high").with_context(failed)?;
        summaries.push(contents.summary(&name, &path));
        replacements.push(Replacement { name, old_checksum, records: contents.into_bare() });
    }
    if !occupied.is_empty() {
        bail!(
            "there are other records in {}, so nothing was imported; `ctdb samba export` saves \
             them, and --replace overwrites them",
            occupied.join(", ")
        );
    }
    replace(client, replacements).map(|()| summaries)
}

fn replace(client: &Client, mut replacements: Vec<Replacement>) -> Result<()> {
    let mut drafts = Vec::new();
    for Replacement { name, records, .. } in &mut replacements {
        let (checksum, draft) = (checksum(records), load(client, name, mem::take(records)));
        let failed = || format!("cannot load {}, so nothing was imported", Quoted(name));
        drafts.push((draft.with_context(failed)?, checksum));
    }
    let now = databases(client)?;
    for Replacement { name, old_checksum, .. } in &replacements {
        ensure!(
            now.iter().any(|it| it.name == *name && it.checksum == format!("{old_checksum:016x}")),
            "{} has changed meanwhile, so nothing was imported; stop Samba on every node",
            Quoted(name)
        );
    }
    for (Replacement { name, .. }, (draft, checksum)) in replacements.iter().zip(drafts) {
        commit(client, draft, Change::Adopt { checksum }).with_context(|| {
            format!("the import stopped at {}; repeat the command to finish it", Quoted(name))
        })?;
    }
    Ok(())
}

/// Fills a new draft of the database `name`.
fn load(client: &Client, name: &str, records: Records) -> Result<DbId> {
    let draft = backup::start_draft(client, name, &[])?;
    let (mut steps, mut bytes) = (Vec::new(), 0);
    for (key, value) in records {
        let len = key.len() + value.len();
        if !steps.is_empty() && bytes + len > BATCH {
            commit(client, draft, Change::Write { steps: mem::take(&mut steps) })?;
            bytes = 0;
        }
        steps.push(Step::Set { key: key.into(), value: Some(value.into()) });
        bytes += len;
    }
    commit(client, draft, Change::Write { steps }).map(|()| draft)
}

/// The checksum of a database with these records.
fn checksum(records: &Records) -> u64 {
    records.iter().map(|(key, value)| record_checksum(key, value)).fold(0, u64::wrapping_add)
}
