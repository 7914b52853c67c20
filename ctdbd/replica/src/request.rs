//! The limits on clients' requests, and the checks that a request passes before it is queued.

use ctdb_protocol::DbId;
use ctdb_protocol::limits::{MAX_DB_NAME, MAX_KEY, MAX_RECORD};
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::{
    Change, MAX_STEPS, MAX_TRANSACTION, PersistentRequest, Step, Wire,
};
use ctdb_protocol::text::Quoted;

use crate::api::ReplyTo;
use crate::linked::config::is_database_name;

/// The most transactions, and the most reads, that wait on one node.
pub const MAX_WAITING: usize = 8192;
/// The most backups, and the most sweeps, under way on one node.
pub const MAX_JOBS: usize = 8;

pub fn too_many_waiting() -> Failure {
    Failure::new(Status::OVERFLOW, "too many requests wait for persistent databases; ask again")
}

pub fn too_many_jobs() -> Failure {
    Failure::new(Status::OVERFLOW, format!("{MAX_JOBS} of these run already; ask again later"))
}

pub fn only_for_admins() -> Failure {
    let why = "this command is for root, the daemon's user and members of `admin_group`";
    Failure::new(Status::DENIED, why)
}

pub fn bad_database_name(name: &str) -> Failure {
    let why = format!(
        "{} is no database name, which has 1 to {MAX_DB_NAME} bytes and no control characters",
        Quoted(name)
    );
    Failure::new(Status::INVALID, why)
}

/// Refuses a request that is too large, that is malformed, or that only an administrator may make.
pub fn check_request(reply_to: ReplyTo, ask: &PersistentRequest) -> Result<(), Failure> {
    let check_len = |what: &str, len: usize, limit: usize| {
        let why = || format!("a {what} of {len} bytes is above the limit of {limit}");
        if len > limit { Err(Failure::new(Status::TOO_LARGE, why())) } else { Ok(()) }
    };
    match ask {
        PersistentRequest::Commit { change: Change::Create { .. } | Change::Verify }
        | PersistentRequest::Checkpoint
        | PersistentRequest::Force
        | PersistentRequest::Discard
            if !reply_to.user.is_admin =>
        {
            Err(only_for_admins())
        }
        PersistentRequest::Commit { change: Change::Create { name } }
            if !is_database_name(name) || DbId::of(name) != reply_to.db =>
        {
            Err(bad_database_name(name))
        }
        PersistentRequest::Commit { change: change @ Change::Write { steps } } => {
            if steps.len() > MAX_STEPS {
                let why = format!("a transaction has up to {MAX_STEPS} steps; split it");
                return Err(Failure::new(Status::TOO_LARGE, why));
            }
            for step in steps {
                check_len("key", step.key().len(), MAX_KEY)?;
                if let Step::Set { value: Some(value), .. } = step {
                    check_len("record", value.len(), MAX_RECORD)?;
                }
            }
            check_len("transaction", change.to_bytes().len(), MAX_TRANSACTION)
        }
        PersistentRequest::Fetch { key, .. } => check_len("key", key.len(), MAX_KEY),
        _ => Ok(()),
    }
}
