//! `ctdb watch`: prints the states of a record, or of all records under a prefix.

use std::time::Duration;

use anyhow::Result;
use ctdb_protocol::inquiry::Blob;
use libctdb::{Database, Error, Record, WatchEvent};
use serde_json::json;

use super::context::Context;
use super::exit::Exit;
use super::record::RecordName;
use crate::words::quote;

/// How long one request waits for a change. A daemon that has stopped is noticed only after that.
const WAIT: Duration = Duration::from_secs(10);

/// Print a record's state, and then each change
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    name: RecordName,
    /// Watch all records whose keys start with KEY
    #[arg(long)]
    prefix: bool,
}

impl Args {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let (key, db) = (self.name.key()?, context.client().connect()?.attach(&self.name.db)?);
        if self.prefix { watch_prefix(context, &db, &key) } else { watch_key(context, &db, &key) }
    }
}

fn watch_key(context: &Context, db: &Database, key: &[u8]) -> Result<Exit> {
    let mut seen = db.fetch(key)?;
    print_state(context, key, &seen)?;
    loop {
        let record = match db.watch(key, seen.rsn(), WAIT) {
            Err(Error::Timeout(_)) => continue,
            record => record?,
        };
        // The RSN of a missing record moves by itself.
        if record.rsn() != seen.rsn() && (record.exists() || seen.exists()) {
            print_state(context, key, &record)?;
        }
        seen = record;
    }
}

fn watch_prefix(context: &Context, db: &Database, prefix: &[u8]) -> Result<Exit> {
    let mut watcher = db.watch_prefix(prefix)?;
    let print = |event| context.print(&json!({ "event": event }), event);
    loop {
        match watcher.wait(WAIT)? {
            Some(WatchEvent::Changed { key, record, .. }) => print_state(context, &key, &record)?,
            Some(WatchEvent::CaughtUp) => print("caught-up")?,
            Some(WatchEvent::FellBehind) => print("fell-behind")?,
            _ => continue,
        };
    }
}

fn print_state(context: &Context, key: &[u8], record: &Record) -> Result<Exit> {
    let pieces = record.pieces().len();
    let (event, detail) = match record.value() {
        Some(value) => ("put", format!(" {}", quote(value))),
        None if pieces > 0 => ("pieces", format!(" {pieces}")),
        None => ("missing", String::new()),
    };
    let (name, rsn, value) = (Blob::from(key), record.rsn(), record.value().map(Blob::from));
    let data = json!({ "event": event, "key": name, "value": value, "pieces": pieces, "rsn": rsn });
    context.print(&data, format_args!("{event} {}{detail}", quote(key)))
}
