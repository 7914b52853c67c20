//! `ctdb holders`: shows the leader of an election, or the instances of a service.

use std::time::Duration;

use anyhow::Result;
use ctdb_protocol::inquiry::Blob;
use libctdb::Holder;
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};
use super::record::RecordName;
use crate::words::quote;

/// Show who holds a lock, with each holder's token and value
///
/// The holder of `ctdb run --value V` is a leader, and those of `ctdb run --shared --value V` are the
/// instances of a service. The exit status is 6 if nobody holds the lock.
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    name: RecordName,
    /// Go on, and print the holders and then an empty line whenever they change
    #[arg(long)]
    watch: bool,
}

impl Args {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let (key, db) = (self.name.key()?, context.socket_client()?.attach(&self.name.db)?);
        let mut holders = db.holders(&key)?;
        if !self.watch && holders.is_empty() {
            return Err(Failure::NotFound(format!("nobody holds {}", quote(&key))).into());
        }
        loop {
            let blank = self.watch.then(String::new);
            let lines = Vec::from_iter(holders.iter().map(describe).chain(blank));
            let objects = Vec::from_iter(holders.iter().map(to_json));
            context.print(&json!({ "holders": objects }), lines.join("\n"))?;
            if !self.watch {
                return Ok(Exit::Done);
            }
            holders = db.watch_holders(&key, &holders, Duration::MAX)?;
        }
    }
}

fn describe(holder: &Holder) -> String {
    let kind = if holder.is_shared() { "shared" } else { "exclusive" };
    let (token, node, pid) = (holder.token(), holder.node(), holder.pid());
    format!("{token} {kind} {node} {pid} {}", quote(holder.value()))
}

fn to_json(holder: &Holder) -> serde_json::Value {
    json!({
        "token": holder.token(),
        "shared": holder.is_shared(),
        "node": holder.node(),
        "pid": holder.pid(),
        "value": Blob(holder.value().into()),
    })
}
