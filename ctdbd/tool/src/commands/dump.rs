//! Prints records, for `ctdb dump` and `ctdb db dump`.

use std::fmt::Write;

use anyhow::Result;
use ctdb_platform::output;
use ctdb_protocol::inquiry::{Blob, Contents};
use serde::Serialize;

use super::context::Context;
use super::piece;
use crate::words::quote;

/// The two kinds of database, as the output names them.
pub(crate) const TEMPORARY: &str = "temporary";
pub(crate) const PERSISTENT: &str = "persistent";

#[derive(Serialize)]
struct DumpedRecord<'a> {
    key: &'a Blob,
    kind: &'static str,
    #[serde(flatten)]
    contents: &'a Contents,
}

/// The lines of some records, which are printed together.
pub(crate) struct DumpLines {
    json: bool,
    kind: &'static str,
    lines: String,
}

impl DumpLines {
    pub(crate) fn new(context: &Context, kind: &'static str) -> Self {
        Self { json: context.json, kind, lines: String::new() }
    }

    pub(crate) fn add(&mut self, key: &Blob, contents: &Contents) -> Result<()> {
        let Self { json, kind, lines } = self;
        if *json {
            let dumped = DumpedRecord { key, kind, contents };
            return Ok(writeln!(lines, "{}", serde_json::to_string(&dumped)?)?);
        }
        match &contents.value {
            Some(value) => writeln!(lines, "{} {}", quote(&key.0), quote(&value.0))?,
            None => writeln!(lines, "{}", quote(&key.0))?,
        }
        let mut pieces = contents.pieces.iter().map(piece::describe_held);
        Ok(pieces.try_for_each(|piece| writeln!(lines, "  # {piece}"))?)
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        std::mem::take(&mut self.lines).strip_suffix('\n').map_or(Ok(()), output::print)
    }
}
