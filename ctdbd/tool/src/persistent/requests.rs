//! Sends requests about persistent databases to the daemon, and waits for its copy to change state.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ctdb_protocol::DbId;
use ctdb_protocol::message::{Body, Session};
use ctdb_protocol::persistent::{Change, PersistentReply, PersistentRequest, Wire};
use ctdb_replica::report::{Database, NOT_KEPT, ReplicaStatus, STALLED, SweepReport};
use libctdb::Client;
use serde::de::DeserializeOwned;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// A sweep reads every record on every node, so its answer may take much longer.
const SWEEP_TIMEOUT: Duration = Duration::from_secs(3600);
/// `ctdb status` asks for the copy's trouble, and must not hang on a disk that does.
pub(crate) const TROUBLE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long [`wait_for`] waits for a copy that makes no progress.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(60);
pub(super) const WRONG_ANSWER: &str =
    "the daemon's answer does not fit the request: check its version";

/// Sends a request, and returns its answer. A commit is answered by [`PersistentReply::Done`].
pub fn request(client: &Client, db: DbId, request: &PersistentRequest) -> Result<PersistentReply> {
    let is_sweep = *request == PersistentRequest::Commit { change: Change::Verify };
    exchange(client, db, request, if is_sweep { SWEEP_TIMEOUT } else { ANSWER_TIMEOUT })
}

fn exchange(
    client: &Client,
    db: DbId,
    request: &PersistentRequest,
    timeout: Duration,
) -> Result<PersistentReply> {
    Ok(match client.persistent(db, request, timeout)? {
        Body::Session(Session::Persistent(bytes)) => PersistentReply::from_bytes(bytes)?,
        _ => PersistentReply::Done,
    })
}

/// Commits a change.
pub fn commit(client: &Client, db: DbId, change: Change) -> Result<()> {
    request(client, db, &PersistentRequest::Commit { change }).map(drop)
}

/// Returns the status of the copy on the client's node.
pub fn status(client: &Client) -> Result<ReplicaStatus> {
    report(client, DbId(0), &PersistentRequest::Status, ANSWER_TIMEOUT)
}

/// Returns what keeps the node's copy from serving or committing until an operator acts.
///
/// Gives `None` for a sound copy that holds no data, or if the daemon does not answer promptly.
pub fn trouble(client: &Client) -> Option<String> {
    let status: ReplicaStatus =
        report(client, DbId(0), &PersistentRequest::Status, TROUBLE_TIMEOUT).ok()?;
    let has_data = status.transaction > 0 || status.state == "damaged";
    let is_lasting = status.serving || status.stuck && has_data || status.state == STALLED;
    status.trouble.filter(|why| is_lasting || status.state == "failed" && !why.contains(NOT_KEPT))
}

/// Waits until the status of the node's copy satisfies `wanted`. The timeout starts again whenever
/// a copy that is catching up makes progress.
pub fn wait_for(client: &Client, wanted: impl Fn(&ReplicaStatus) -> bool) -> Result<ReplicaStatus> {
    let (mut since, mut transaction) = (Instant::now(), 0);
    loop {
        let status = status(client)?;
        if wanted(&status) {
            return Ok(status);
        }
        if std::mem::replace(&mut transaction, status.transaction) < transaction && !status.serving
        {
            since = Instant::now();
        }
        if since.elapsed() > PROGRESS_TIMEOUT {
            let why = status.trouble.or(status.incident).unwrap_or("it is still at work".into());
            return Err(libctdb::Error::Timeout(why).into());
        }
        thread::sleep(Duration::from_millis(10));
    }
}

/// Waits until the node's copy serves or needs an operator, and returns its status.
pub fn settled_status(client: &Client) -> Result<ReplicaStatus> {
    wait_for(client, |status| status.serving || status.stuck)
}

/// Returns the databases on which the user has some right, or fails if the copy does not serve.
pub(crate) fn databases(client: &Client) -> Result<Vec<Database>> {
    let status = settled_status(client)?;
    ensure!(status.serving, libctdb::Error::Unavailable(status.trouble.unwrap_or_default()));
    Ok(status.databases)
}

/// Has every node check its copy, and starts the repair of any that is damaged.
pub fn verify(client: &Client) -> Result<SweepReport> {
    report(client, DbId(0), &PersistentRequest::Commit { change: Change::Verify }, SWEEP_TIMEOUT)
}

pub(super) fn report<T: DeserializeOwned>(
    client: &Client,
    db: DbId,
    request: &PersistentRequest,
    timeout: Duration,
) -> Result<T> {
    let PersistentReply::Report { json } = exchange(client, db, request, timeout)? else {
        bail!(WRONG_ANSWER);
    };
    Ok(serde_json::from_slice(&json)?)
}
