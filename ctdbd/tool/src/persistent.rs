//! Administers persistent databases, as a client of the daemon.
//!
//! A backup is a snapshot of one database, in the format of a checkpoint.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Write};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::message::{Body, Session};
use ctdb_protocol::persistent::{Answer, Ask, Change, Step, Wire};
use ctdb_replica::disk::Fault;
use ctdb_replica::format::{Database, FRAME_HEAD, Frame, Item, SnapshotCheck};
use ctdb_replica::report::{STALLED, Standing, Verified};
use libctdb::Client;
use serde::de::DeserializeOwned;

/// The longest wait for an answer, and for that of a sweep.
const WAIT: Duration = Duration::from_secs(60);
const SWEEP_WAIT: Duration = Duration::from_secs(3600);

/// Sends a request, and returns its answer. A commit's is [`Answer::Done`].
pub fn ask(client: &Client, db: DbId, ask: &Ask) -> Result<Answer> {
    let wait = if *ask == (Ask::Commit { change: Change::Verify }) { SWEEP_WAIT } else { WAIT };
    Ok(match client.persistent(db, ask, wait)? {
        Body::Session(Session::Persistent(bytes)) => Answer::from_bytes(bytes)?,
        _ => Answer::Done,
    })
}

/// Commits a change.
pub fn commit(client: &Client, db: DbId, change: Change) -> Result<()> {
    ask(client, db, &Ask::Commit { change }).map(drop)
}

/// The state of the copy on the client's node.
pub fn standing(client: &Client) -> Result<Standing> {
    report(client, &Ask::Status)
}

/// What keeps that copy from serving until an operator acts, if it has data and answers promptly.
pub fn trouble(client: &Client) -> Option<String> {
    let answer = client.persistent(DbId(0), &Ask::Status, Duration::from_secs(1)).ok()?;
    let Body::Session(Session::Persistent(bytes)) = answer else { return None };
    let Answer::Report { json } = Answer::from_bytes(bytes).ok()? else { return None };
    let standing: Standing = serde_json::from_slice(&json).ok()?;
    let has_data = standing.transaction > 0 || standing.state == "damaged";
    standing.trouble.filter(|_| standing.stuck && has_data || standing.state == STALLED)
}

/// Waits until the state of that copy is as `wanted`. It goes on for as long as the copy grows.
pub fn wait_for(client: &Client, wanted: impl Fn(&Standing) -> bool) -> Result<Standing> {
    let (mut since, mut transaction) = (Instant::now(), 0);
    loop {
        let standing = standing(client)?;
        if wanted(&standing) {
            return Ok(standing);
        }
        if std::mem::replace(&mut transaction, standing.transaction) < transaction
            && !standing.serving
        {
            since = Instant::now();
        }
        if since.elapsed() > WAIT {
            let why =
                standing.trouble.or(standing.incident).unwrap_or("it is still at work".into());
            return Err(libctdb::Error::Timeout(why).into());
        }
        thread::sleep(Duration::from_millis(10));
    }
}

/// The state of that copy, once it serves or needs an operator.
pub fn settled_standing(client: &Client) -> Result<Standing> {
    wait_for(client, |standing| standing.serving || standing.stuck)
}

/// Has every node check its copy, and starts the repair of any that is damaged.
pub fn verify(client: &Client) -> Result<Verified> {
    report(client, &Ask::Commit { change: Change::Verify })
}

fn report<T: DeserializeOwned>(client: &Client, request: &Ask) -> Result<T> {
    match ask(client, DbId(0), request)? {
        Answer::Report { json } => Ok(serde_json::from_slice(&json)?),
        _ => bail!("the daemon's answer does not fit the request: check its version"),
    }
}

/// Writes the database `name`, as of one moment, to a new file that only its owner can read.
pub fn save(client: &Client, name: &str, path: &Path) -> Result<Database> {
    let failed = || format!("cannot write {path:?}");
    ensure!(!path.exists(), "{path:?} exists already; choose another name");
    let directory = std::path::absolute(path)?.parent().map(Path::to_owned).with_context(failed)?;
    let draft = tempfile::NamedTempFile::new_in(&directory).with_context(failed)?;
    // A read waits for a commit that another node may have acknowledged already.
    ask(client, DbId::of(name), &Ask::Locate).ok();
    let mut out = BufWriter::new(draft.as_file());
    for part in 0.. {
        let Answer::Part { bytes, last } =
            ask(client, DbId::of(name), &Ask::Export { first: part == 0 })?
        else {
            bail!("the daemon's answer does not fit the request: check its version");
        };
        out.write_all(&bytes).with_context(failed)?;
        if last {
            break;
        }
    }
    out.flush().and_then(|()| draft.as_file().sync_all()).with_context(failed)?;
    drop(out);
    let database = inspect(draft.path())?;
    draft.persist_noclobber(path).with_context(failed)?;
    File::open(directory).and_then(|directory| directory.sync_all()).with_context(failed)?;
    Ok(database)
}

/// Checks all of a backup, and returns what it is of.
pub fn inspect(path: &Path) -> Result<Database> {
    read(path, |_| Ok(()))
}

/// Replaces the records of the database `name` with a backup's, in one step, once all of the
/// backup has passed its checks. A database that does not exist is created, with the backup's rights.
pub fn restore(client: &Client, name: &str, path: &Path) -> Result<Database> {
    let (saved, target) = (inspect(path)?, DbId::of(name));
    let draft = DbId(fastrand::u64(..));
    match client.persistent(draft, &Ask::Commit { change: Change::Draft { target } }, WAIT) {
        Err(libctdb::Error::Invalid(_)) => {
            commit(client, target, Change::Create { name: name.into() })?;
            for &grant in &saved.grants {
                commit(client, target, Change::Grant { grant })?;
            }
            commit(client, draft, Change::Draft { target })?;
        }
        started => drop(started?),
    }
    read(path, |steps| commit(client, draft, Change::Write { steps }))?;
    commit(client, draft, Change::Adopt { checksum: saved.checksum })?;
    Ok(saved)
}

fn read(path: &Path, mut take: impl FnMut(Vec<Step>) -> Result<()>) -> Result<Database> {
    let failed = || format!("cannot read {path:?}");
    let unusable = |fault| match fault {
        Fault::Files(why) => {
            anyhow::anyhow!("{path:?} is damaged, or no backup: {why}; use another")
        }
        fault => anyhow::anyhow!("{path:?} cannot be used: {fault}"),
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
                let set = |it: ctdb_replica::format::Record| Step::Set {
                    key: it.key,
                    value: Some(it.value),
                };
                take(records.into_iter().map(set).collect())?;
            }
            _ => {}
        }
    }
    let count = databases.len();
    (databases.pop().filter(|_| count == 1))
        .with_context(|| format!("{path:?} holds {count} databases, and a backup holds one"))
}
