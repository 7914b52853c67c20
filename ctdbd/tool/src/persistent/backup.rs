//! Writes, checks and restores backups. A backup is one database in the format of a checkpoint.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use ctdb_platform::output;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{
    Change, EVERYONE, Grant, PersistentReply, PersistentRequest, Rights, Step,
};
use ctdb_replica::disk::Fault;
use ctdb_replica::format::{DROPPED, Database, FRAME_HEAD, Frame, Item, Record, SnapshotCheck};
use libctdb::Client;
use ltdb::tdb::plain::Records;

use super::new_file::NewFile;
use super::requests::{WRONG_ANSWER, commit, databases, request};

/// Writes the database `name`, as of one moment, to a new file that only its owner can read.
pub fn save(client: &Client, name: &str, path: &Path) -> Result<Database> {
    let failed = || format!("cannot write {path:?}");
    ensure!(
        !path.exists(),
        "{path:?} exists already; choose another name, or - for standard output"
    );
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

/// Writes a backup to standard output. Its reader learns from the backup's end that it is whole.
pub(crate) fn save_to_stdout(client: &Client, name: &str) -> Result<Database> {
    let mut saved = None;
    each_item(client, name, |frame, item| {
        if let Item::Database { database } = item {
            saved = Some(database);
        }
        output::write(&frame)
    })?;
    saved.context(WRONG_ANSWER)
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

/// Passes each frame of a backup of the database `name` to `take`, checked, with what it holds.
fn each_item(
    client: &Client,
    name: &str,
    mut take: impl FnMut(Bytes, Item) -> Result<()>,
) -> Result<()> {
    let mut check = SnapshotCheck::default();
    export(client, name, |bytes| {
        let item = Frame::split(&mut bytes.clone()).and_then(|frame| frame.item())?;
        check.take(&item)?;
        take(bytes, item)
    })
}

/// Passes the records of the database `name`, as of one moment, to `take` in batches.
pub(crate) fn each_record(
    client: &Client,
    name: &str,
    mut take: impl FnMut(Vec<Record>) -> Result<()>,
) -> Result<()> {
    each_item(client, name, |_, item| match item {
        Item::Records { records } => take(records),
        _ => Ok(()),
    })
}

/// Returns the records of the database `name`, as of one moment.
pub(super) fn records(client: &Client, name: &str) -> Result<Records> {
    let mut all = Records::new();
    each_record(client, name, |records| {
        all.extend(records.into_iter().map(|it| (it.key.into(), it.value.into())));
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
    let is_missing =
        |error: &anyhow::Error| matches!(error.downcast_ref(), Some(libctdb::Error::Invalid(_)));
    // A database that was dropped takes drafts, so only a read shows that it must be created.
    let missing = request(client, target, &PersistentRequest::Locate).err().filter(is_missing);
    match missing.map_or_else(|| commit(client, draft, Change::Draft { target }), Err) {
        Err(error) if is_missing(&error) => {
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

/// Drops the database `name`, with its records and rights. If this is interrupted, it can be
/// repeated.
pub(crate) fn drop_database(client: &Client, name: &str) -> Result<()> {
    let target = DbId::of(name);
    let empty = || {
        let draft = DbId(fastrand::u64(..));
        commit(client, draft, Change::Draft { target })?;
        commit(client, draft, Change::Adopt { checksum: 0 })
    };
    request(client, target, &PersistentRequest::Locate)?;
    let listed = databases(client)?.into_iter().filter(|it| it.name == name);
    empty()?;
    for (user, _) in listed.flat_map(|it| it.rights) {
        let grant = Grant { user: user.parse().unwrap_or(EVERYONE), rights: Rights::NONE };
        commit(client, target, Change::Grant { grant })?;
    }
    commit(client, target, Change::Grant { grant: DROPPED })?;
    // A client may have written in between.
    empty()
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
