//! `ctdb persistent`: shows, checks and repairs the nodes' copies of the persistent databases.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use ctdb_platform::output::format_duration;
use ctdb_protocol::DbId;
use ctdb_protocol::admin::{Request, Status};
use ctdb_protocol::persistent::PersistentRequest;
use ctdb_replica::report::{ReplicaStatus, STALLED, SweepReport};
use libctdb::{Client, Error};
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};
use super::tables::{Facts, table};
use crate::persistent;

/// Show, check and repair this node's copy of the persistent databases
#[derive(Debug, clap::Subcommand)]
pub(crate) enum Action {
    /// Show the copy's state, and exit with 0 only if it serves
    Status,
    /// Check and compare every node's copy, and repair any that is damaged
    Verify,
    /// Write a checkpoint on this node, and trim its log
    Checkpoint,
    /// Stop waiting for nodes that are gone for good, and go on with the newest copy here
    ///
    /// Whatever only those nodes have is lost to the cluster. If one comes back with more, it
    /// goes into limbo.
    Force {
        /// Confirm that data may be lost
        #[arg(long)]
        yes: bool,
    },
    /// Let the cluster's copy overwrite this node's, which is in limbo
    Discard {
        /// Confirm that data may be lost
        #[arg(long)]
        yes: bool,
    },
}

impl Action {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let client = context.socket_client()?;
        let send = |request| persistent::request(&client, DbId(0), &request);
        match self {
            Self::Status => return print_status(context, &persistent::status(&client)?),
            Self::Verify => return verify(context, &client),
            Self::Checkpoint => {
                let number = persistent::settled_status(&client)?.transaction;
                send(PersistentRequest::Checkpoint)?;
                persistent::wait_for(&client, |it| it.log_start >= number)?;
            }
            Self::Force { yes: false } => return unconfirmed("the missing nodes have"),
            Self::Discard { yes: false } => return unconfirmed("this node has"),
            Self::Force { yes: true } => return force(context, &client),
            Self::Discard { yes: true } => drop(send(PersistentRequest::Discard)?),
        }
        print_status(context, &persistent::settled_status(&client)?)
    }
}

/// Exits with 0 if the force has taken effect, and reports a failure only if it never will.
fn force(context: &Context, client: &Client) -> Result<Exit> {
    let generation = || context.admin(&Request::Status).map(|it: Status| it.generation);
    let (began_in, before) = (generation()?, persistent::status(client)?);
    let unknown = |why: String| {
        let advice = "the force may yet take effect, so see `ctdb persistent status`";
        Error::OutcomeUnknown(format!("{why}; {advice}"))
    };
    persistent::request(client, DbId(0), &PersistentRequest::Force)?;
    let after = persistent::settled_status(client).map_err(|it| unknown(format!("{it:#}")))?;
    // Once any copies are current, the wait is over, even if this node's is not among them.
    if after.serving || !after.copies.is_empty() {
        return print_status(context, &after).map(|_| Exit::Done);
    }
    // A forced term that a lost node or disk has interrupted is taken up again when that is back.
    let is_refused = after.state != "failed"
        && after.state != STALLED
        && after.waiting_for.iter().all(|node| before.waiting_for.contains(node))
        && generation().is_ok_and(|now| now == began_in);
    ensure!(is_refused, unknown(after.trouble.unwrap_or_default()));
    print_status(context, &after)
}

fn unconfirmed(who_has: &str) -> Result<Exit> {
    bail!(Failure::Usage(format!("this loses whatever only {who_has}; add --yes to confirm")))
}

fn print_status(context: &Context, status: &ReplicaStatus) -> Result<Exit> {
    let ReplicaStatus { transaction, checkpoint, log_start, .. } = status;
    let mut facts = Facts::default();

    facts.add("State", &status.state);
    if status.state != STALLED {
        facts.add("Transaction", transaction);
        facts.add("Checkpoint", format!("at {checkpoint}, with the log from {log_start} on"));
    }
    if !status.copies.is_empty() {
        let nodes: Vec<_> = status.copies.iter().map(u8::to_string).collect();
        facts.add("Current nodes", nodes.join(", "));
    }
    if let Some(mirror) = &status.mirror {
        let lag = mirror.lag_ms.map(Duration::from_millis);
        let age = lag.map_or("an unknown time".into(), format_duration);
        facts.add("Lag", format!("{age}, and {} transactions known of", mirror.lag_transactions));
        facts.add("Peer", mirror.peer.as_deref().or(mirror.error.as_deref()).unwrap_or("none yet"));
    }
    status.incident.iter().for_each(|incident| facts.add("Incident", incident));
    status.trouble.iter().for_each(|trouble| facts.add("Trouble", trouble));
    context.print(status, facts.finish())?;
    Ok(if status.serving { Exit::Done } else { Exit::Unavailable })
}

fn verify(context: &Context, client: &Client) -> Result<Exit> {
    let SweepReport { copies, unchecked } = persistent::verify(client)?;
    let checked_rows = copies.iter().map(|copy| {
        let result = copy.damage.clone().unwrap_or("sound".into());
        [copy.node.to_string(), copy.transaction.to_string(), copy.checksum.clone(), result]
    });
    let unchecked_rows = (unchecked.iter()).map(|node| {
        [node.to_string(), "-".into(), "-".into(), "not current, so not checked".into()]
    });
    let rows =
        table(["NODE", "TRANSACTION", "CHECKSUM", "RESULT"], 4, checked_rows.chain(unchecked_rows));
    let sound = unchecked.is_empty() && copies.iter().all(|copy| copy.damage.is_none());
    let verdict = if sound { "All copies agree." } else { "Run this again to check the repair." };
    let text = format!("{rows}\n\n{verdict}");
    context.print(&json!({ "sound": sound, "copies": copies, "unchecked": unchecked }), text)?;
    Ok(if sound { Exit::Done } else { Exit::Failed })
}
