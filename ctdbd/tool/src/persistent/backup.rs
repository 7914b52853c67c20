//! Writes, checks and restores backups. A backup is one database in the format of a checkpoint.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{Change, PersistentReply, PersistentRequest, Step};
use ctdb_replica::disk::Fault;
use ctdb_replica::format::{Database, FRAME_HEAD, Frame, Item, SnapshotCheck};
use libctdb::Client;

use super::new_file::NewFile;
use super::requests::{WRONG_ANSWER, commit, request};

/// Writes the database `name`, as of one moment, to a new file that only its owner can read.
pub fn save(client: &Client, name: &str, path: &Path) -> Result<Database> {
    let failed = || format!("cannot write {path:?}");
    ensure!(!path.exists(), "{path:?} exists already; choose another name");
    let directory = std::path::absolute(path)?.parent().map(Path::to_owned).with_context(failed)?;
    let draft = NewFile::create(&directory).with_context(failed)?;
    // An export fails at once while the copy does not serve, but this waits for a recovery to end.
    request(client, DbId::of(name), &PersistentRequest::Locate).ok();
    let mut out = BufWriter::new(&draft.file);
    for part in 0.. {
        let PersistentReply::Part { bytes, last } =
            request(client, DbId::of(name), &PersistentRequest::Export { first: part == 0 })?
        else {
            bail!(WRONG_ANSWER);
        };
        out.write_all(&bytes).with_context(failed)?;
        if last {
            break;
        }
    }
    out.flush().and_then(|()| draft.file.sync_all()).with_context(failed)?;
    drop(out);
    let database = inspect(&draft.path())?;
    draft.persist(path).with_context(failed)?;
    File::open(directory).and_then(|directory| directory.sync_all()).with_context(failed)?;
    Ok(database)
}

/// Checks a whole backup, and returns the description of the database in it.
pub fn inspect(path: &Path) -> Result<Database> {
    read(path, |_| Ok(()))
}

/// Replaces the records of the database `name` with a backup's, in one step, once all of the
/// backup has passed its checks. A database that does not exist is created, with the backup's rights.
pub fn restore(client: &Client, name: &str, path: &Path) -> Result<Database> {
    let (saved, target) = (inspect(path)?, DbId::of(name));
    let draft = DbId(fastrand::u64(..));
    // The records are loaded into a draft database, which then takes the target's place.
    match commit(client, draft, Change::Draft { target }) {
        // The target does not exist yet.
        Err(error) if matches!(error.downcast_ref(), Some(libctdb::Error::Invalid(_))) => {
            commit(client, target, Change::Create { name: name.into() })?;
            for &grant in &saved.grants {
                commit(client, target, Change::Grant { grant })?;
            }
            commit(client, draft, Change::Draft { target })?;
        }
        started => started?,
    }
    read(path, |steps| commit(client, draft, Change::Write { steps }))?;
    commit(client, draft, Change::Adopt { checksum: saved.checksum })?;
    Ok(saved)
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
