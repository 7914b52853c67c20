//! `ctdb databases`, `dump` and `wipe`: the commands on whole temporary databases.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use anyhow::{Context as _, Result};
use ctdb_platform::output;
use ctdb_protocol::DbId;
use ctdb_protocol::admin::Request;
use ctdb_protocol::inquiry::{Blob, Contents, Count, Question};
use ctdb_protocol::text::Quoted;
use libctdb::{Event, Operation, Queue};
use serde::Serialize;
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};
use super::inspector::Inspector;
use super::tables::table;
use super::{piece, record};
use crate::words::quote;

/// The kind of the databases that live in the LTDB.
const TEMPORARY: &str = "temporary";
/// How many deletes a wipe has in flight. Other clients' requests queue behind no more than these.
const WIPE_WINDOW: usize = 256;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The database's name
    db: String,
}

#[derive(Serialize)]
struct DatabaseSummary {
    name: Option<String>,
    id: String,
    kind: &'static str,
    records: u64,
    bytes: u64,
}

#[derive(Serialize)]
struct DumpedRecord<'a> {
    key: &'a Blob,
    kind: &'static str,
    #[serde(flatten)]
    contents: &'a Contents,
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
    let text = table(["NAME", "ID", "KIND", "RECORDS", "BYTES"], 3, rows);
    context.print(&json!({ "databases": all }), text)
}

impl Args {
    pub(crate) fn dump(self, context: &Context) -> Result<Exit> {
        let daemon = context.connect()?;
        let inspector = Inspector::start(&daemon)?;
        inspector.each_record(self.find(&inspector)?, true, |records| {
            let mut lines = String::new();
            for (key, contents) in records {
                let contents = match contents {
                    Some(contents) => contents,
                    None => {
                        // The listing leaves out a large record's contents, so they are fetched.
                        // They may have 16 MiB, so the output is flushed first, to bound its
                        // buffer.
                        flush(&mut lines)?;
                        let large = daemon.client.attach(&self.db)?.fetch(&key.0)?;
                        let Some(contents) = record::contents(&large) else { continue };
                        contents
                    }
                };
                if context.json {
                    let dumped = DumpedRecord { key: &key, kind: TEMPORARY, contents: &contents };
                    writeln!(lines, "{}", serde_json::to_string(&dumped)?)?;
                } else {
                    describe(&mut lines, &key, &contents)?;
                }
            }
            flush(&mut lines)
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
        let why = format!(
            "there is no database {}; `ctdb databases` lists them. For persistent ones see `ctdb db`",
            Quoted(&self.db)
        );
        Err(Failure::NotFound(why).into())
    }
}

fn describe(lines: &mut String, key: &Blob, contents: &Contents) -> std::fmt::Result {
    match &contents.value {
        Some(value) => writeln!(lines, "{} {}", quote(&key.0), quote(&value.0))?,
        None => writeln!(lines, "{}", quote(&key.0))?,
    }
    contents.pieces.iter().try_for_each(|it| writeln!(lines, "  # {}", piece::describe_held(it)))
}

fn flush(lines: &mut String) -> Result<()> {
    std::mem::take(lines).strip_suffix('\n').map_or(Ok(()), output::print)
}

/// Waits until at most `left` deletes are in flight. The library gives each a deadline.
fn drain(queue: &mut Queue, left: usize, deleted: &mut u64) -> Result<()> {
    while queue.pending() > left {
        if let Some(Event::Completed(_, result)) = queue.wait(Duration::MAX) {
            result?;
            *deleted += 1;
        }
    }
    Ok(())
}
