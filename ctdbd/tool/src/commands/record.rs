//! `ctdb get`, `put`, `delete` and `locate`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context as _, Result, ensure};
use ctdb_platform::output::{self, table};
use ctdb_protocol::inquiry::{Blob, Contents, Location, Piece};
use ctdb_protocol::{ClientId, DbId};
use libctdb::{Database, MAX_KEY, MAX_RECORD, Record};
use serde_json::json;

use super::exit::{Coded, Usage};
use super::survey::Survey;
use super::words::quote;
use super::{Context, Exit, piece};

#[derive(Debug, clap::Args)]
pub struct Name {
    /// The database's name
    db: String,
    /// The record's key
    key: OsString,
    /// Read KEY, and a VALUE that is an argument, as hexadecimal
    #[arg(long)]
    hex: bool,
}

#[derive(Debug, clap::Args)]
pub struct Put {
    #[command(flatten)]
    name: Name,
    /// The value [default: all of standard input]
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
}

impl Name {
    pub fn key(&self) -> Result<Vec<u8>> {
        let key = self.bytes(&self.key)?;
        let why = format!("a key has at most {MAX_KEY} bytes, and this has {}", key.len());
        ensure!(key.len() <= MAX_KEY, Usage(why));
        Ok(key)
    }

    pub fn attach(&self, context: &Context) -> Result<Database> {
        // Mapping the LTDB would cost more than the few requests that it could save.
        Ok(context.client().bypass(false).connect()?.attach(&self.db)?)
    }

    fn bytes(&self, argument: &OsString) -> Result<Vec<u8>, Usage> {
        let bytes = argument.as_bytes();
        if !self.hex {
            return Ok(bytes.into());
        }
        hex::decode(bytes).map_err(|_| {
            Usage(format!("{} is not hexadecimal; give two digits for each byte", quote(bytes)))
        })
    }

    pub fn get(self, context: &Context) -> Result<Exit> {
        let key = self.key()?;
        let missing = |what| {
            Coded(
                Exit::NotFound,
                format!("{} has no {what} {}", quote(self.db.as_bytes()), quote(&key)),
            )
        };
        let record =
            contents(&self.attach(context)?.fetch(&key)?).ok_or_else(|| missing("record"))?;
        if context.json {
            return context.show(&record, "");
        }
        let value = record.value.ok_or_else(|| missing("value, only pieces, for"))?;
        if io::stdout().is_terminal() {
            output::print(quote(&value.0))?;
        } else {
            output::write(&value.0)?;
        }
        Ok(Exit::Done)
    }

    pub fn delete(self, context: &Context) -> Result<Exit> {
        let key = self.key()?;
        self.attach(context)?.delete(&key)?;
        quietly(context, json!({ "deleted": Blob(key) }))
    }

    pub fn locate(self, context: &Context) -> Result<Exit> {
        let (key, daemon) = (Blob(self.key()?), context.connect()?);
        let (survey, id) = (Survey::start(&daemon)?, DbId::of(&self.db));
        let location = survey.locate(id, &key)?;
        if !location.exists && !survey.names()?.contains_key(&id.0) {
            daemon.refuse_persistent(&self.db)?;
        }
        context.show(&location, describe(&location))?;
        Ok(if location.exists { Exit::Done } else { Exit::NotFound })
    }
}

impl Put {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let key = self.name.key()?;
        let value = match &self.value {
            Some(argument) => self.name.bytes(argument)?,
            None => read_input()?,
        };
        self.name.attach(context)?.store(&key, &value)?;
        quietly(context, json!({ "stored": Blob(key), "bytes": value.len() }))
    }
}

fn read_input() -> Result<Vec<u8>> {
    if io::stdin().is_terminal() {
        output::warn("Type the value. Ctrl-D ends it.");
    }
    let (mut input, mut value) = (io::stdin().take(MAX_RECORD as u64 + 1), Vec::new());
    input.read_to_end(&mut value).context("cannot read standard input")?;
    let why = format!("a value has at most {MAX_RECORD} bytes, and the input has more");
    ensure!(value.len() <= MAX_RECORD, Usage(why));
    Ok(value)
}

fn quietly(context: &Context, data: serde_json::Value) -> Result<Exit> {
    if context.json { context.show(&data, "") } else { Ok(Exit::Done) }
}

/// What a record holds, if it exists.
pub fn contents(record: &Record) -> Option<Contents> {
    let pieces = record.pieces().map(|piece| Piece {
        who: ClientId(piece.owner()).into(),
        condition: piece.condition().id(),
        data: piece.data().into(),
    });
    let (rsn, value) = (record.rsn(), record.value().map(Blob::from));
    record.exists().then(|| Contents { rsn, value, pieces: pieces.collect() })
}

fn describe(location: &Location) -> String {
    let mut facts = Vec::new();
    let mut fact = |name: &str, text: String| facts.push(vec![format!("{name}:"), text]);
    fact("LMASTER", format!("node {}", location.lmaster));
    fact("DMASTER", format!("node {}", location.dmaster));
    fact("RSN", location.rsn.to_string());
    if let Some(node) = location.laccessor.filter(|_| location.lacount > 0) {
        fact("LACCESSOR", format!("node {node}, with LACOUNT {}", location.lacount));
    }
    let none = if location.exists { "none" } else { "none: there is no such record" };
    fact("Value", location.value_bytes.map_or(none.into(), |len| format!("{len} bytes")));
    if let Some(who) = location.locked_by {
        fact("Locked by", piece::who(who));
    }
    for node in &location.read_copies {
        fact("Read copy", format!("on node {node}"));
    }
    for it in &location.pieces {
        fact("Held", format!("{}: {}", piece::who(it.who), piece::what(it)));
    }
    if location.piece_count > location.pieces.len() {
        fact("Held", format!("{} more", location.piece_count - location.pieces.len()));
    }
    for it in &location.waiters {
        let what = it.piece.as_ref().map_or(it.wants.clone(), piece::what);
        fact("Waiting", format!("{}: {what}", piece::who(it.who)));
    }
    if location.waiter_count > location.waiters.len() {
        fact("Waiting", format!("{} more", location.waiter_count - location.waiters.len()));
    }
    table(&facts, usize::MAX)
}
