//! `ctdb databases`, `list`, `dump` and `wipe`: the commands on whole databases. The last two are
//! for temporary ones only.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::{Context as _, Result};
use ctdb_platform::output;
use ctdb_protocol::DbId;
use ctdb_protocol::admin::Request;
use ctdb_protocol::inquiry::{Blob, Count, Question};
use ctdb_protocol::text::Quoted;
use libctdb::{Event, Operation, Queue};
use serde::Serialize;
use serde_json::json;

use super::context::Context;
use super::dump::{DumpLines, PERSISTENT, TEMPORARY};
use super::exit::{Exit, Failure};
use super::inspector::Inspector;
use super::record;
use super::tables::table;
use crate::words::quote;

/// How many deletes a wipe has in flight. Other clients' requests queue behind no more than these.
const WIPE_WINDOW: usize = 256;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The database's name
    db: String,
}

#[derive(Debug, clap::Args)]
pub(crate) struct ListArgs {
    #[command(flatten)]
    db: Args,
    /// Print only the keys that start with this
    prefix: Option<OsString>,
}

#[derive(Serialize)]
struct DatabaseSummary {
    name: Option<String>,
    id: String,
    kind: &'static str,
    records: u64,
    bytes: u64,
}

pub(crate) fn list(context: &Context) -> Result<Exit> {
    let daemon = context.connect()?;
    let inspector = Inspector::start(&daemon)?;
    let empty = |id: u64, name| DatabaseSummary {
        name,
        id: format!("{id:#018x}"),
        kind: TEMPORARY,
        records: 0,
        bytes: 0,
    };
    let mut all: BTreeMap<_, _> =
        inspector.names()?.into_iter().map(|(id, name)| (id, empty(id, Some(name)))).collect();
    let count = |generation, from| Question::Count { generation, from };
    for page in inspector.members.iter().flat_map(|&node| inspector.pages(node, count)) {
        for Count { db, records, bytes } in page?.items {
            let listed = all.entry(db).or_insert_with(|| empty(db, None));
            listed.records = listed.records.saturating_add(records);
            listed.bytes = listed.bytes.saturating_add(bytes);
        }
    }
    let mut all: Vec<_> = all.into_values().collect();
    all.sort_by(|a, b| a.name.cmp(&b.name));

    let rows = all.iter().map(|DatabaseSummary { name, id, kind, records, bytes }| {
        let name = name.as_ref().map_or("?".into(), |name| quote(name.as_bytes()));
        [name, id.clone(), (*kind).into(), records.to_string(), bytes.to_string()]
    });
    let lasting = inspector.persistent_databases();
    let lasting_rows = lasting.iter().map(|it| {
        let (name, id) = (quote(it.name.as_bytes()), format!("{:#018x}", DbId::of(&it.name).0));
        [name, id, PERSISTENT.into(), it.records.to_string(), "-".into()]
    });
    let text = table(["NAME", "ID", "KIND", "RECORDS", "BYTES"], 3, rows.chain(lasting_rows));
    context.print(&json!({ "databases": all, "persistent": lasting }), text)
}

impl ListArgs {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        // An attach would make a misspelt name a database.
        match self.db.find(&Inspector::start(&context.connect()?)?) {
            Err(error) if matches!(error.downcast_ref(), Some(Failure::Usage(_))) => {}
            found => drop(found?),
        }
        let db = context.socket_client()?.attach(&self.db.db)?;
        let mut keys = db.list(self.prefix.unwrap_or_default().as_bytes());
        let line = |key: Vec<u8>| match context.json {
            true => json!({ "key": Blob(key) }).to_string(),
            false => quote(&key),
        };
        loop {
            let lines = keys.by_ref().take(1024).map(|key| key.map(line));
            match lines.collect::<Result<Vec<_>, _>>()? {
                lines if lines.is_empty() => return Ok(Exit::Done),
                lines => output::print(lines.join("\n"))?,
            }
        }
    }
}

impl Args {
    pub(crate) fn dump(self, context: &Context) -> Result<Exit> {
        let daemon = context.connect()?;
        let inspector = Inspector::start(&daemon)?;
        inspector.each_record(self.find(&inspector)?, true, |records| {
            let mut lines = DumpLines::new(context, TEMPORARY);
            for (key, contents) in records {
                let contents = match contents {
                    Some(contents) => contents,
                    None => {
                        // The listing leaves out a large record's contents, so they are fetched.
                        // They may have 16 MiB, so the output is flushed first, to bound its
                        // buffer.
                        lines.flush()?;
                        let large = daemon.client.attach(&self.db)?.fetch(&key.0)?;
                        let Some(contents) = record::contents(&large) else { continue };
                        contents
                    }
                };
                lines.add(&key, &contents)?;
            }
            lines.flush()
        })?;
        Ok(Exit::Done)
    }

    pub(crate) fn wipe(self, context: &Context) -> Result<Exit> {
        let daemon = context.connect()?;
        let inspector = Inspector::start(&daemon)?;
        let id = self.find(&inspector)?;
        daemon.admin::<()>(&Request::Wipe { db: self.db.clone() })?;

        let client = context.client().connect()?;
        let (db, mut queue, mut deleted) = (client.attach(&self.db)?, client.queue()?, 0);
        let listed = inspector.each_record(id, false, |records| {
            for (key, _) in records {
                drain(&mut queue, WIPE_WINDOW, &mut deleted)?;
                queue.submit(0, &db, &key.0, Operation::Delete)?;
            }
            Ok(())
        });
        (listed.and(drain(&mut queue, 0, &mut deleted)))
            .with_context(|| format!("the wipe stopped after {deleted} records"))?;
        let records = if deleted == 1 { "record" } else { "records" };
        context.print(&json!({ "deleted": deleted }), format_args!("Deleted {deleted} {records}."))
    }

    /// Returns the database's id if it exists, so that a misspelt name does not look like an empty
    /// database.
    fn find(&self, inspector: &Inspector) -> Result<DbId> {
        let id = DbId::of(&self.db);
        if inspector.names()?.contains_key(&id.0) {
            return Ok(id);
        }
        for page in inspector.list(id, false) {
            if !page?.items.is_empty() {
                return Ok(id);
            }
        }
        inspector.refuse_persistent(&self.db)?;
        let why = format!("there is no database {}; `ctdb databases` lists them", Quoted(&self.db));
        Err(Failure::NotFound(why).into())
    }
}

/// Waits until at most `left` deletes are in flight. The library gives each a deadline.
/// After a failure this waits for all, so that `deleted` is right.
fn drain(queue: &mut Queue, mut left: usize, deleted: &mut u64) -> Result<()> {
    let mut failure = None;
    while queue.pending() > left {
        match queue.wait(Duration::MAX) {
            Some(Event::Completed(_, Ok(_))) => *deleted += 1,
            Some(Event::Completed(_, Err(error))) => (failure, left) = (failure.or(Some(error)), 0),
            _ => {}
        }
    }
    failure.map_or(Ok(()), |error| Err(error.into()))
}
