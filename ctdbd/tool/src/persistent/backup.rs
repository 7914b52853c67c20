//! Writes, checks and restores backups. A backup is one database in the format of a checkpoint.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ctdb_platform::output;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{Change, EVERYONE, Grant, PersistentRequest, Rights, Step};
use ctdb_protocol::text::Quoted;
use ctdb_replica::format::{DROPPED, Database, Item};
use ctdb_replica::linked::Control;
use ctdb_replica::sites::CANNOT_REPLACE;
use libctdb::Client;
use ltdb::tdb::plain::Records;

use super::backup_file::read;
use super::export::{each_item, each_record, export};
use super::new_file::NewFile;
use super::requests::{WRONG_ANSWER, commit, databases, request};
use super::sites;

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
    read(path, |_, _| Ok(())).map(|(database, _)| database)
}

/// Replaces the records of the database `name` with a backup's, in one step, once all of the
/// backup has passed its checks. A database that does not exist is created, with the backup's rights.
///
/// A linked database is not replaced. It gets those of the backup's records that its site has never
/// seen, so later writes and deletes stay.
pub fn restore(client: &Client, name: &str, path: &Path) -> Result<Database> {
    let (saved, head) = read(path, |_, _| Ok(()))?;
    let (head, mut is_linked) =
        (head.filter(|_| saved.name == name), sites::is_linked(client, name)?);
    if head.is_some() && !is_linked && is_missing(client, DbId::of(name)) {
        sites::create(client, name)?;
        for &grant in &saved.grants {
            commit(client, DbId::of(name), Change::Grant { grant })?;
        }
        is_linked = true;
    }
    if is_linked {
        let why = format!(
            "{} is linked, and this is no backup that one of its sites has made of it; \
             --overwrite writes the backup's records to it at every site",
            Quoted(name)
        );
        let head = head.ok_or(libctdb::Error::Invalid(why))?;
        return sites::merge(client, name, path, head).map(|()| saved);
    }
    let draft = start_draft(client, name, &saved.grants)?;
    read(path, |records, _| {
        let steps = records.into_iter().map(|it| Step::Set { key: it.key, value: Some(it.value) });
        commit(client, draft, Change::Write { steps: steps.collect() })
    })?;
    commit(client, draft, Change::Adopt { checksum: saved.checksum })?;
    Ok(saved)
}

/// Starts a draft, whose records can later take the place of those of the database `name`. If that
/// does not exist, it is created with `grants`.
pub(super) fn start_draft(client: &Client, name: &str, grants: &[Grant]) -> Result<DbId> {
    let (draft, target) = (DbId(fastrand::u64(..)), DbId::of(name));
    if is_missing(client, target) {
        commit(client, target, Change::Create { name: name.into() })?;
        for &grant in grants {
            commit(client, target, Change::Grant { grant })?;
        }
    }
    commit(client, draft, Change::Draft { target }).map(|()| draft)
}

/// Whether a database must be created. One that was dropped takes drafts, so only a read shows it.
fn is_missing(client: &Client, db: DbId) -> bool {
    let located = request(client, db, &PersistentRequest::Locate);
    located.is_err_and(|error| matches!(error.downcast_ref(), Some(libctdb::Error::Invalid(_))))
}

/// Drops the database `name`, with its records and rights. If this is interrupted, it can be
/// repeated. A linked database stays at the other sites.
pub(crate) fn drop_database(client: &Client, name: &str) -> Result<()> {
    let target = DbId::of(name);
    let empty = || {
        let draft = DbId(fastrand::u64(..));
        commit(client, draft, Change::Draft { target })?;
        commit(client, draft, Change::Adopt { checksum: 0 })
    };
    request(client, target, &PersistentRequest::Locate)?;
    if sites::is_linked(client, name)? {
        sites::control(client, Control::Withdraw { db: target, stays_away: true })?;
    }
    let listed = databases(client)?.into_iter().filter(|it| it.name == name);
    empty()?;
    for (user, _) in listed.flat_map(|it| it.rights) {
        let grant = Grant { user: user.parse().unwrap_or(EVERYONE), rights: Rights::NONE };
        commit(client, target, Change::Grant { grant })?;
    }
    commit(client, target, Change::Grant { grant: DROPPED })?;
    // A client may have written in between. But by now the name may have gone to a linked database
    // that a peer offers, which happens only if it had no records.
    empty().or_else(|error| match error.downcast_ref() {
        Some(libctdb::Error::Invalid(why)) if why.contains(CANNOT_REPLACE) => Ok(()),
        _ => Err(error),
    })
}
