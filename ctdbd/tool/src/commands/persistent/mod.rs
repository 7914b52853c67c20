//! `ctdb persistent`, and beside it `ctdb db` and `ctdb mirror`.

pub mod db;
pub mod mirror;
pub mod steps;

use std::time::Duration;

use anyhow::{Result, ensure};
use ctdb_platform::output::{format_duration, table};
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::Ask;
use ctdb_replica::report::{STALLED, Standing, Verified};
use libctdb::Client;
use serde_json::json;

use super::exit::Usage;
use super::{Context, Exit};
use crate::persistent as admin;

/// Look after this node's copy of the persistent databases
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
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
        /// Confirm that
        #[arg(long)]
        yes: bool,
    },
    /// Let the cluster's copy overwrite this node's, which is in limbo
    Discard {
        /// Confirm that
        #[arg(long)]
        yes: bool,
    },
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let client = context.client().bypass(false).connect()?;
        let confirm = |yes: bool, loss: &str, ask| {
            ensure!(yes, Usage(format!("{loss}; add --yes to confirm")));
            admin::ask(&client, DbId(0), &ask).map(drop)
        };
        match self.action {
            Action::Status => return show(context, &admin::standing(&client)?),
            Action::Verify => return verify(context, &client),
            Action::Checkpoint => {
                let number = admin::settled_standing(&client)?.transaction;
                admin::ask(&client, DbId(0), &Ask::Checkpoint)?;
                admin::wait_for(&client, |it| it.log_start >= number)?;
            }
            Action::Force { yes } => {
                confirm(yes, "this loses whatever only the missing nodes have", Ask::Force)?;
            }
            Action::Discard { yes } => {
                confirm(yes, "this loses whatever only this node has", Ask::Discard)?;
            }
        }
        show(context, &admin::settled_standing(&client)?)
    }
}

fn show(context: &Context, standing: &Standing) -> Result<Exit> {
    let Standing { transaction, checkpoint, log_start, .. } = standing;
    let mut facts = Vec::new();
    let mut fact = |name: &str, text: String| facts.push(vec![format!("{name}:"), text]);
    fact("State", standing.state.clone());
    if standing.state != STALLED {
        fact("Transaction", transaction.to_string());
        fact("Checkpoint", format!("at {checkpoint}, with the log from {log_start} on"));
    }
    if !standing.copies.is_empty() {
        let nodes: Vec<_> = standing.copies.iter().map(u8::to_string).collect();
        fact("Current nodes", nodes.join(", "));
    }
    if let Some(mirror) = &standing.mirror {
        let age = mirror
            .lag_ms
            .map_or("an unknown time".into(), |ms| format_duration(Duration::from_millis(ms)));
        fact("Lag", format!("{age}, and {} transactions known of", mirror.lag_transactions));
        fact("Peer", mirror.peer.clone().or(mirror.error.clone()).unwrap_or("none yet".into()));
    }
    standing.incident.iter().for_each(|incident| fact("Incident", incident.clone()));
    standing.trouble.iter().for_each(|trouble| fact("Trouble", trouble.clone()));
    context.show(standing, table(&facts, usize::MAX))?;
    Ok(if standing.serving { Exit::Done } else { Exit::Unavailable })
}

fn verify(context: &Context, client: &Client) -> Result<Exit> {
    let Verified { copies, unchecked } = admin::verify(client)?;
    let mut rows = vec![["NODE", "TRANSACTION", "CHECKSUM", "RESULT"].map(String::from).to_vec()];
    for copy in &copies {
        let result = copy.damage.clone().unwrap_or("sound".into());
        rows.push(vec![
            copy.node.to_string(),
            copy.transaction.to_string(),
            copy.checksum.clone(),
            result,
        ]);
    }
    rows.extend(unchecked.iter().map(|node| {
        vec![node.to_string(), "-".into(), "-".into(), "not current, so not checked".into()]
    }));
    let sound = unchecked.is_empty() && copies.iter().all(|copy| copy.damage.is_none());
    let verdict = if sound { "All copies agree." } else { "Run this again to check the repair." };
    let text = format!("{}\n\n{verdict}", table(&rows, usize::MAX));
    context.show(&json!({ "sound": sound, "copies": copies, "unchecked": unchecked }), text)?;
    Ok(if sound { Exit::Done } else { Exit::Failed })
}
