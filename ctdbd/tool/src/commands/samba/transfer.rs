//! `ctdb samba import` and `ctdb samba export`.

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail, ensure};
use ctdb_protocol::text::Quoted;
use serde_json::json;

use crate::commands::context::Context;
use crate::commands::exit::{Exit, Failure};
use crate::commands::tables::table;
use crate::persistent::databases;
use crate::persistent::samba::{Source, Summary, export, import};

/// Load the persistent tdb files of Samba's CTDB, or of a stand-alone Samba
///
/// Each file becomes the persistent database NAME.tdb. Nothing changes until all files have passed
/// their checks and are loaded. Stop Samba first, here and where the files come from.
#[derive(Debug, clap::Args)]
pub(crate) struct ImportArgs {
    /// NAME.tdb.NODE from one node of Samba's CTDB, or NAME.tdb from a stand-alone Samba
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Overwrite databases that hold other records
    #[arg(long)]
    replace: bool,
}

/// Write every persistent database named NAME.tdb to a file for Samba's CTDB
#[derive(Debug, clap::Args)]
pub(crate) struct ExportArgs {
    /// The directory for the files, which is created if need be. No file is overwritten
    #[arg(value_parser = crate::words::new_path())]
    dir: PathBuf,
    /// The number of the node of Samba's CTDB that will get the files, NAME.tdb.N
    #[arg(long, value_name = "N", default_value_t = 0)]
    node: u32,
    /// Write NAME.tdb, for a stand-alone Samba
    #[arg(long, conflicts_with = "node")]
    standalone: bool,
}

impl ImportArgs {
    pub(super) fn run(self, context: &Context) -> Result<Exit> {
        let mut sources: Vec<Source> = Vec::new();
        for path in &self.files {
            let source = Source::read(path).with_context(|| format!("cannot import {path:?}"))?;
            if sources.iter().any(|earlier| earlier.name == source.name) {
                let name = Quoted(&source.name);
                bail!(Failure::Usage(format!("two files are for {name}; give one node's files")));
            }
            sources.push(source);
        }
        print(context, &import(&context.socket_client()?, sources, self.replace)?)
    }
}

impl ExportArgs {
    pub(super) fn run(self, context: &Context) -> Result<Exit> {
        let client = context.socket_client()?;
        let names = databases(&client)?.into_iter().map(|database| database.name);
        // A name with a slash is not Samba's, and could lead out of the directory.
        let mut names: Vec<_> =
            names.filter(|it| it.ends_with(".tdb") && !it.contains('/')).collect();
        names.sort();
        let why = "there is no persistent database named NAME.tdb on which you have a right";
        ensure!(!names.is_empty(), Failure::NotFound(why.into()));
        print(
            context,
            &export(&client, &names, &self.dir, (!self.standalone).then_some(self.node))?,
        )
    }
}

fn print(context: &Context, databases: &[Summary]) -> Result<Exit> {
    let rows = databases.iter().map(|Summary { name, file, records, sequence }| {
        let [name, file] = [name, file].map(|text| text.escape_debug().to_string());
        [name, file, records.to_string(), sequence.to_string()]
    });
    let text = table(["DATABASE", "FILE", "RECORDS", "SEQUENCE"], 2, rows);
    context.print(&json!({ "databases": databases }), text)
}
