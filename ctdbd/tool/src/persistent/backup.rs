//! Writes, checks and restores backups. A backup is one database in the format of a checkpoint.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{Change, Grant, PersistentReply, PersistentRequest, Step};
use ctdb_replica::disk::Fault;
use ctdb_replica::format::{Database, FRAME_HEAD, Frame, Item, SnapshotCheck};
use libctdb::Client;
use ltdb::tdb::plain::Records;

use super::new_file::NewFile;
use super::requests::{WRONG_ANSWER, commit, request};

/// Writes the database `name`, as of one moment, to a new file that only its owner can read.
pub fn save(client: &Client, name: &str, path: &Path) -> Result<Database> {
    let failed = || format!("cannot write {path:?}");
    ensure!(!path.exists(), "{path:?} exists already; choose another name");
    let directory = std::path::absolute(path)?.parent().map(Path::to_owned).with_context(failed)?;
    let draft = NewFile::create(&directory).with_context(failed)?;
    let mut out = BufWriter::new(&draft.file);
    export(client, name, |frame| out.write_all(&frame).with_context(failed))?;
    out.flush().and_then(|()| draft.file.sync_all()).with_context(failed)?;
    drop(out);
    let database = inspect(&draft.path())?;
    draft.persist(path).with_context(failed)?;
    File::open(directory).and_then(|directory| directory.sync_all()).with_context(failed)?;
    Ok(database)
}

/// Passes each frame of a backup of the database `name` to `take`.
fn export(client: &Client, name: &str, mut take: impl FnMut(Bytes) -> Result<()>) -> Result<()> {
    // An export fails at once while the copy does not serve, but this waits for a recovery to end.
    request(client, DbId::of(name), &PersistentRequest::Locate).ok();
    for part in 0.. {
        let PersistentReply::Part { bytes, last } =
            request(client, DbId::of(name), &PersistentRequest::Export { first: part == 0 })?
        else {
            bail!(WRONG_ANSWER);
        };
        take(bytes)?;
        if last {
            break;
        }
    }
    Ok(())
}

/// Returns the records of the database `name`, as of one moment.
pub(super) fn records(client: &Client, name: &str) -> Result<Records> {
    let (mut check, mut all) = (SnapshotCheck::default(), Records::new());
    export(client, name, |mut bytes| {
        let item = Frame::split(&mut bytes).and_then(|frame| frame.item())?;
        check.take(&item)?;
        if let Item::Records { records } = item {
            all.extend(records.into_iter().map(|it| (it.key.into(), it.value.into())));
        }
        Ok(())
    })?;
    Ok(all)
}

/// Checks a whole backup, and returns the description of the database in it.
pub fn inspect(path: &Path) -> Result<Database> {
    read(path, |_| Ok(()))
}

/// Replaces the records of the database `name` with a backup's, in one step, once all of the
/// backup has passed its checks. A database that does not exist is created, with the backup's rights.
pub fn restore(client: &Client, name: &str, path: &Path) -> Result<Database> {
    let saved = inspect(path)?;
    let draft = start_draft(client, name, &saved.grants)?;
    read(path, |steps| commit(client, draft, Change::Write { steps }))?;
    commit(client, draft, Change::Adopt { checksum: saved.checksum })?;
    Ok(saved)
}

/// Starts a draft, whose records can later take the place of those of the database `name`. If that
/// does not exist, it is created with `grants`.
pub(super) fn start_draft(client: &Client, name: &str, grants: &[Grant]) -> Result<DbId> {
    let (draft, target) = (DbId(fastrand::u64(..)), DbId::of(name));
    match commit(client, draft, Change::Draft { target }) {
        // The target does not exist yet.
        Err(error) if matches!(error.downcast_ref(), Some(libctdb::Error::Invalid(_))) => {
            commit(client, target, Change::Create { name: name.into() })?;
            for &grant in grants {
                commit(client, target, Change::Grant { grant })?;
            }
            commit(client, draft, Change::Draft { target })?;
        }
        started => started?,
    }
    Ok(draft)
}

/// Checks a backup frame by frame, and passes each batch of its records to `take`.
fn read(path: &Path, mut take: impl FnMut(Vec<Step>) -> Result<()>) -> Result<Database> {
    let failed = || format!("cannot read {path:?}");
    let unusable = |fault| match fault {
        Fault::Files(why) => {
            anyhow!("{path:?} is damaged, or no backup: {why}; use another")
        }
        fault => anyhow!("{path:?} cannot be used: {fault}"),
    };
    let mut file = BufReader::new(File::open(path).with_context(failed)?);
    let (mut check, mut databases) = (SnapshotCheck::default(), Vec::new());
    loop {
        let mut bytes = Vec::new();
        file.by_ref().take(FRAME_HEAD as u64).read_to_end(&mut bytes).with_context(failed)?;
        if bytes.is_empty() && check.is_complete {
            break;
        }
        let rest = Frame::len_of(&bytes).map_or(0, |len| len - FRAME_HEAD);
        file.by_ref().take(rest as u64).read_to_end(&mut bytes).with_context(failed)?;
        let item = Frame::split(&mut Bytes::from(bytes)).and_then(|frame| frame.item());
        match item.and_then(|item| check.take(&item).map(|()| item)).map_err(unusable)? {
            Item::Database { database } => databases.push(database),
            Item::Records { records } => {
                let records = records.into_iter();
                take(records.map(|it| Step::Set { key: it.key, value: Some(it.value) }).collect())?;
            }
            _ => {}
        }
    }
    let count = databases.len();
    (databases.pop().filter(|_| count == 1))
        .with_context(|| format!("{path:?} holds {count} databases, and a backup holds one"))
}
