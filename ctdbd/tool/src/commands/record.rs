//! `ctdb get`, `put`, `delete`, `incr` and `locate`: the commands on one record.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context as _, Result, ensure};
use ctdb_platform::output;
use ctdb_protocol::inquiry::{Blob, Contents, Location, Piece};
use ctdb_protocol::{ClientId, DbId};
use libctdb::{Database, Error, Expect, MAX_KEY, MAX_RECORD, Record};
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};
use super::inspector::Inspector;
use super::piece;
use super::tables::Facts;
use crate::words::quote;

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct RecordName {
    /// The database's name
    pub(crate) db: String,
    /// The record's key
    key: OsString,
    /// Read KEY, and each value that is an argument, as hexadecimal
    #[arg(long)]
    hex: bool,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Put {
    #[command(flatten)]
    name: RecordName,
    /// The value [default: all of standard input]
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Store only if there is no such record
    #[arg(long, group = "condition")]
    if_missing: bool,
    #[command(flatten)]
    precondition: Precondition,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Delete {
    #[command(flatten)]
    name: RecordName,
    #[command(flatten)]
    precondition: Precondition,
}

#[derive(Debug, clap::Args)]
struct Precondition {
    /// Go ahead only if the record has this value
    #[arg(long, group = "condition", value_name = "VALUE", allow_negative_numbers = true)]
    if_value: Option<OsString>,
    /// Go ahead only if the record has this RSN, which `get --json` prints
    #[arg(long, group = "condition", value_name = "RSN")]
    if_rsn: Option<u64>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Incr {
    #[command(flatten)]
    name: RecordName,
    /// The amount to add, which may be negative
    #[arg(default_value_t = 1, allow_negative_numbers = true)]
    amount: i64,
}

impl RecordName {
    pub(crate) fn key(&self) -> Result<Vec<u8>> {
        self.parse_key(&self.key)
    }

    pub(crate) fn parse_key(&self, argument: &OsString) -> Result<Vec<u8>> {
        let key = self.bytes(argument)?;
        let why = format!("a key has at most {MAX_KEY} bytes, and this has {}", key.len());
        ensure!(key.len() <= MAX_KEY, Failure::Usage(why));
        Ok(key)
    }

    fn attach(&self, context: &Context) -> Result<Database> {
        Ok(context.socket_client()?.attach(&self.db)?)
    }

    fn bytes(&self, argument: &OsString) -> Result<Vec<u8>, Failure> {
        let bytes = argument.as_bytes();
        if !self.hex {
            return Ok(bytes.into());
        }
        let why = || format!("{} is not hexadecimal; give two digits for each byte", quote(bytes));
        hex::decode(bytes).map_err(|_| Failure::Usage(why()))
    }

    pub(crate) fn get(self, context: &Context) -> Result<Exit> {
        let key = self.key()?;
        let db = quote(self.db.as_bytes());
        let missing = |what| Failure::NotFound(format!("{db} has no {what} {}", quote(&key)));
        let record =
            contents(&self.attach(context)?.fetch(&key)?).ok_or_else(|| missing("record"))?;
        if context.json {
            return context.print(&record, "");
        }
        let value = record.value.ok_or_else(|| missing("value, only pieces, for"))?;
        if io::stdout().is_terminal() {
            output::print(quote(&value.0))?;
        } else {
            output::write(&value.0)?;
        }
        Ok(Exit::Done)
    }

    pub(crate) fn locate(self, context: &Context) -> Result<Exit> {
        let (key, daemon) = (Blob(self.key()?), context.connect()?);
        let (inspector, id) = (Inspector::start(&daemon)?, DbId::of(&self.db));
        let location = inspector.locate(id, &key)?;
        if !location.exists && !inspector.names()?.contains_key(&id.0) {
            inspector.refuse_persistent(&self.db)?;
        }
        context.print(&location, describe(&location))?;
        Ok(if location.exists { Exit::Done } else { Exit::NotFound })
    }
}

impl Put {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let key = self.name.key()?;
        let value = match &self.value {
            Some(argument) => self.name.bytes(argument)?,
            None => read_input()?,
        };
        self.precondition.change(&self.name, context, |db, expect| {
            match expect.or(self.if_missing.then_some(Expect::Missing)) {
                None => db.store(&key, &value),
                Some(expect) => db.store_if(&key, &value, expect),
            }
        })?;
        print_only_json(context, json!({ "stored": Blob(key), "bytes": value.len() }))
    }
}

impl Delete {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let key = self.name.key()?;
        self.precondition.change(&self.name, context, |db, expect| match expect {
            None => db.delete(&key),
            Some(expect) => db.delete_if(&key, expect),
        })?;
        print_only_json(context, json!({ "deleted": Blob(key) }))
    }
}

impl Precondition {
    /// Calls `change` with the database, and with what the options expect of the record.
    fn change(
        &self,
        name: &RecordName,
        context: &Context,
        change: impl FnOnce(Database, Option<Expect>) -> libctdb::Result<()>,
    ) -> Result<()> {
        let old = self.if_value.as_ref().map(|old| name.bytes(old)).transpose()?;
        let expect = old.as_deref().map(Expect::Value).or(self.if_rsn.map(Expect::Rsn));
        match change(name.attach(context)?, expect) {
            Err(Error::Unmet(why)) => Err(Failure::Unmet(why).into()),
            changed => Ok(changed?),
        }
    }
}

impl Incr {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let key = self.name.key()?;
        let sum = self.name.attach(context)?.increment(&key, self.amount)?;
        context.print(&json!({ "value": sum }), sum)
    }
}

fn read_input() -> Result<Vec<u8>> {
    if io::stdin().is_terminal() {
        output::warn("Type the value. Ctrl-D ends it.");
    }
    let (mut input, mut value) = (io::stdin().take(MAX_RECORD as u64 + 1), Vec::new());
    input.read_to_end(&mut value).context("cannot read standard input")?;
    let why = format!("a value has at most {MAX_RECORD} bytes, and the input has more");
    ensure!(value.len() <= MAX_RECORD, Failure::Usage(why));
    Ok(value)
}

fn print_only_json(context: &Context, data: serde_json::Value) -> Result<Exit> {
    if context.json { context.print(&data, "") } else { Ok(Exit::Done) }
}

/// What a record holds, if it exists.
pub(crate) fn contents(record: &Record) -> Option<Contents> {
    let pieces = record.pieces().map(|piece| Piece {
        who: ClientId(piece.owner()).into(),
        condition: piece.condition().id(),
        data: piece.data().into(),
    });
    let (rsn, value) = (record.rsn(), record.value().map(Blob::from));
    record.exists().then(|| Contents { rsn, value, pieces: pieces.collect() })
}

fn describe(location: &Location) -> String {
    let mut facts = Facts::default();

    facts.add("LMASTER", format!("node {}", location.lmaster));
    facts.add("DMASTER", format!("node {}", location.dmaster));
    facts.add("RSN", location.rsn);
    if let Some(node) = location.laccessor.filter(|_| location.lacount > 0) {
        facts.add("LACCESSOR", format!("node {node}, with LACOUNT {}", location.lacount));
    }
    let none = if location.exists { "none" } else { "none: there is no such record" };
    facts.add("Value", location.value_bytes.map_or(none.into(), |len| format!("{len} bytes")));
    if let Some(who) = location.locked_by {
        facts.add("Locked by", piece::describe_owner(who));
    }
    for &node in &location.read_copies {
        // A DMASTER lends a record to itself only for Samba.
        let kind = if node == location.dmaster { "In Samba's file" } else { "Read copy" };
        facts.add(kind, format!("on node {node}"));
    }
    for it in &location.pieces {
        facts.add("Held", piece::describe_held(it));
    }
    if location.piece_count > location.pieces.len() {
        facts.add("Held", format!("{} more", location.piece_count - location.pieces.len()));
    }
    for it in &location.waiters {
        let what = it.piece.as_ref().map_or(it.wants.clone(), piece::describe);
        facts.add("Waiting", format!("{}: {what}", piece::describe_owner(it.who)));
    }
    if location.waiter_count > location.waiters.len() {
        facts.add("Waiting", format!("{} more", location.waiter_count - location.waiters.len()));
    }
    facts.finish()
}
