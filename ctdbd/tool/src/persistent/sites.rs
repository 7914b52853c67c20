//! Links sites, and makes, restores and inspects linked databases.

use std::collections::HashMap;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{Change, PersistentReply, PersistentRequest, Step, Wire};
use ctdb_replica::format::{NO_SUCH_DATABASE, Record};
use ctdb_replica::linked::{BackupHead, Control, Link, Loser, SITES, SealedKey};
use ctdb_replica::sites::SiteRequest;
use ctdb_replica::sites::report::SitesReport;
use libctdb::{Client, Error};
use ltdb::persistent::stored::checksum;

use super::backup_file::read;
use super::export::each_record;
use super::requests::{WRONG_ANSWER, commit, report, request, settled_status};

/// How long a request is repeated while the members are changing.
const RETRY_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a command waits for its effect to reach the other sites.
const SPREAD_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How many keys one transaction of [`overwrite`] deletes.
const DELETES_PER_COMMIT: usize = 1000;

/// Returns the links and the linked databases. A daemon of release 0.1.0 reports none.
pub(crate) fn status(client: &Client, timeout: Duration) -> Result<SitesReport> {
    let json: serde_json::Value = report(client, SITES, &PersistentRequest::Status, timeout)?;
    // That release answers with the status of its copy.
    Ok(if json.get("state").is_some() { Default::default() } else { serde_json::from_value(json)? })
}

/// Like [`status`], once the node's copy serves or needs an operator.
pub(crate) fn settled(client: &Client) -> Result<SitesReport> {
    settled_status(client)?;
    status(client, RETRY_TIMEOUT)
}

pub(crate) fn is_linked(client: &Client, name: &str) -> Result<bool> {
    Ok(settled(client)?.databases.iter().any(|database| database.name == name))
}

/// Waits a while for the status to be as `wanted`, and returns the last one.
pub(crate) fn wait_for(
    client: &Client,
    wanted: impl Fn(&SitesReport) -> bool,
) -> Result<SitesReport> {
    let deadline = Instant::now() + SPREAD_TIMEOUT;
    loop {
        let status = status(client, RETRY_TIMEOUT)?;
        if wanted(&status) || Instant::now() > deadline {
            return Ok(status);
        }
        thread::sleep(POLL_INTERVAL);
    }
}

fn ask(client: &Client, ask: &SiteRequest) -> Result<PersistentReply> {
    let (deadline, wrapped) = (Instant::now() + RETRY_TIMEOUT, ask.wrap());
    loop {
        let error = match request(client, SITES, &wrapped) {
            Ok(reply) => return Ok(reply),
            Err(error) => error,
        };
        match error.downcast_ref() {
            Some(Error::Unavailable(_))
                if Instant::now() < deadline && !settled_status(client)?.stuck =>
            {
                thread::sleep(POLL_INTERVAL);
            }
            Some(Error::Invalid(why)) if why.contains(NO_SUCH_DATABASE) && is_old(client) => {
                let why = "this node runs release 0.1.0, which has no linked databases; upgrade \
                           every node first";
                bail!(Error::Invalid(why.into()));
            }
            _ => return Err(error),
        }
    }
}

fn is_old(client: &Client) -> bool {
    let json = report(client, SITES, &PersistentRequest::Status, RETRY_TIMEOUT);
    json.is_ok_and(|json: serde_json::Value| json.get("state").is_some())
}

pub(crate) fn control(client: &Client, control: Control) -> Result<()> {
    ask(client, &SiteRequest::Control { control }).map(drop)
}

/// Links the client's site, which is called `name` unless that is empty, to the site `peer`.
pub fn link(
    client: &Client,
    (name, peer): (&str, &str),
    addresses: Vec<String>,
    key: &[u8],
    databases: Option<Vec<String>>,
) -> Result<()> {
    let key = SealedKey { fingerprint: 0, bytes: Bytes::copy_from_slice(key) };
    let link = Link { peer: peer.into(), addresses, key, databases };
    control(client, Control::Link { name: name.into(), link })
}

/// Removes the link of the client's site to the site `peer`.
pub fn unlink(client: &Client, peer: &str) -> Result<()> {
    control(client, Control::Unlink { peer: peer.into() })
}

/// Creates a linked database, unless it is there. Another site may have made it a moment ago.
pub fn create(client: &Client, name: &str) -> Result<()> {
    control(client, Control::Declare { name: name.into() })?;
    match commit(client, DbId::of(name), Change::Create { name: name.into() }) {
        Err(error) if !is_linked(client, name)? => {
            control(client, Control::Withdraw { db: DbId::of(name), stays_away: false }).ok();
            Err(error)
        }
        _ => Ok(()),
    }
}

/// Waits a while until the peers have this site's commits, if the database `name` is linked.
/// Returns those that may still lack some of that database's.
pub(crate) fn wait_until_sent(client: &Client, name: &str) -> Result<Vec<String>> {
    if !is_linked(client, name)? {
        return Ok(Vec::new());
    }
    // The agent takes its figures only now and then, and older ones miss the latest commits.
    let last = settled_status(client)?.transaction;
    let behind = |status: &SitesReport| {
        let carriers = status.links.iter().filter(|link| {
            link.databases.as_ref().is_none_or(|names| names.iter().any(|it| it == name))
        });
        let behind = carriers.filter(|it| {
            it.state != "up" || it.backlog > 0 || it.needs_comparison || it.transaction < last
        });
        Vec::from_iter(behind.map(|link| link.peer.clone()))
    };
    wait_for(client, |status| behind(status).is_empty()).map(|status| behind(&status))
}

/// Passes the losers of a database's conflicts to `take`, oldest first.
pub(crate) fn each_loser(
    client: &Client,
    name: &str,
    mut take: impl FnMut(Loser) -> Result<()>,
) -> Result<()> {
    let (db, mut first) = (DbId::of(name), 0);
    loop {
        let PersistentReply::Part { bytes, last } =
            ask(client, &SiteRequest::Losers { db, first })?
        else {
            bail!(WRONG_ANSWER);
        };
        for (number, loser) in Vec::<(u64, Loser)>::from_bytes(bytes)? {
            first = number + 1;
            take(loser)?;
        }
        if last {
            return Ok(());
        }
    }
}

/// Merges a backup of a linked database into it, as if it came from a site that stood still then.
pub(super) fn merge(client: &Client, name: &str, path: &Path, head: BackupHead) -> Result<()> {
    let load = |batch| ask(client, &SiteRequest::Load { db: DbId::of(name), batch }).map(drop);
    read(path, |records, trailer| {
        load(head.batch(records, trailer).context("a stamp is missing")?)
    })?;
    load(head.last_batch())
}

/// Makes a linked database equal to any backup, by new writes, which reach all sites.
pub(crate) fn overwrite(client: &Client, name: &str, path: &Path) -> Result<()> {
    let write = |steps: Vec<Step>| match steps.is_empty() {
        true => Ok(()),
        false => commit(client, DbId::of(name), Change::Write { steps }),
    };
    let mut present = HashMap::new();
    each_record(client, name, |records| {
        present.extend(records.iter().map(|it| (it.key.to_vec(), checksum(&[&it.value]))));
        Ok(())
    })?;
    read(path, |records, _| {
        let differs = |it: &Record| present.remove(&it.key[..]) != Some(checksum(&[&it.value]));
        let changed = records.into_iter().filter(differs);
        write(changed.map(|it| Step::Set { key: it.key, value: Some(it.value) }).collect())
    })?;
    let deletes = present.into_keys().map(|key| Step::Set { key: key.into(), value: None });
    Vec::from_iter(deletes).chunks(DELETES_PER_COMMIT).try_for_each(|steps| write(steps.into()))
}
