//! `ctdb db`: creates, changes, backs up and restores persistent databases.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::Result;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{Change, EVERYONE, Grant, Rights};
use ctdb_protocol::text::Quoted;
use ctdb_replica::{format, report};
use nix::unistd::User;
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};
use super::tables::table;
use super::transaction;
use crate::persistent;

/// Create, change, back up and restore persistent databases
#[derive(Debug, clap::Subcommand)]
pub(crate) enum Action {
    /// Create a database on every node's disk. At first only administrators have rights on it
    Create {
        /// Its name, which must not have been used for a temporary database
        name: String,
        /// Required, since a temporary database need not be created
        #[arg(long, required = true)]
        persistent: bool,
    },
    /// List the persistent databases on which you have some right
    List,
    /// Commit a transaction: all of its changes if all of its preconditions hold, or else none
    #[command(after_help = format!("A step is {}.", transaction::STEP_FORMS))]
    Commit {
        /// The database
        name: String,
        /// For example: expect alice old put alice new delete bob
        #[arg(required = true, value_name = "STEP")]
        steps: Vec<OsString>,
    },
    /// Set a user's rights, in place of those that it had
    Grant {
        /// The database
        name: String,
        /// A user's name or uid, or `everyone`
        #[arg(value_parser = user)]
        user: u32,
        /// Any of read, change, create, delete and administer, with commas; or all, or none
        rights: Rights,
    },
    /// Write a database, as of one moment, to a new file
    Backup {
        /// The database
        name: String,
        /// The file
        file: PathBuf,
    },
    /// Replace all records of a database with a backup's, in one step
    ///
    /// A database that exists keeps its rights. One that does not is created with the backup's.
    Restore {
        /// The database
        name: String,
        /// The backup
        file: PathBuf,
    },
    /// Check a backup, and say what it holds. This needs no daemon
    Inspect {
        /// The backup
        file: PathBuf,
    },
}

fn user(word: &str) -> Result<u32, &'static str> {
    let named = || User::from_name(word).ok().flatten().map(|user| user.uid.as_raw());
    let found = (word == "everyone").then_some(EVERYONE).or(word.parse().ok()).or_else(named);
    found.ok_or("there is no such user; give a name, a uid or `everyone`")
}

impl Action {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let client = || context.socket_client();
        match self {
            Self::Create { name, .. } => {
                client()?.create_persistent(&name)?;
                let text = format!("Created the persistent database {}.", Quoted(&name));
                context.print(&json!({ "name": name, "persistent": true }), text)
            }
            Self::List => {
                let databases = persistent::databases(&client()?)?;
                context.print(&json!({ "databases": databases }), list(&databases))
            }
            Self::Commit { name, steps } => {
                let words: Vec<_> = steps.into_iter().map(OsString::into_vec).collect();
                let transaction =
                    transaction::parse(&words).map_err(|bad| Failure::Usage(bad.to_string()))?;
                // This commits without attaching the database, because attaching a mistyped name
                // would reserve that name for a temporary database.
                let number = client()?.commit_to(&name, &transaction)?;
                let text = format!("Committed transaction {number}.");
                context.print(&json!({ "transaction": number }), text)
            }
            Self::Grant { name, user, rights } => {
                let grant = Grant { user, rights };
                persistent::commit(&client()?, DbId::of(&name), Change::Grant { grant })?;
                let (user, rights) = (report::user_name(user), rights.to_string());
                let text = format!("The rights of {user} on {} are now: {rights}.", Quoted(&name));
                context.print(&json!({ "name": name, "user": user, "rights": rights }), text)
            }
            Self::Backup { name, file } => {
                print_backup(context, "Saved", &persistent::save(&client()?, &name, &file)?)
            }
            Self::Restore { name, file } => {
                print_backup(context, "Restored", &persistent::restore(&client()?, &name, &file)?)
            }
            Self::Inspect { file } => {
                print_backup(context, "The backup is sound:", &persistent::inspect(&file)?)
            }
        }
    }
}

fn print_backup(context: &Context, verb: &str, saved: &format::Database) -> Result<Exit> {
    let saved = report::Database::from(saved);
    let report::Database { name, records, checksum, .. } = &saved;
    let text = format!("{verb} {}. Records: {records}. Checksum: {checksum}.", Quoted(name));
    context.print(&saved, text)
}

fn list(databases: &[report::Database]) -> String {
    let row = |database: &report::Database| {
        let rights: Vec<_> =
            database.rights.iter().map(|(user, it)| format!("{user}:{it}")).collect();
        let name = database.name.escape_debug().to_string();
        [name, database.records.to_string(), database.checksum.clone(), rights.join(" ")]
    };
    table(["NAME", "RECORDS", "CHECKSUM", "RIGHTS"], 4, databases.iter().map(row))
}
