//! `ctdb db`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use ctdb_platform::output::table;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{Change, EVERYONE, Grant, Rights};
use ctdb_protocol::text::Quoted;
use ctdb_replica::{format, report};
use nix::unistd::User;
use serde_json::json;

use super::steps;
use crate::commands::exit::Usage;
use crate::commands::{Context, Exit};
use crate::persistent as admin;

/// Create, change, back up and restore persistent databases
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Create a database on every node's disk. At first only administrators have rights on it
    Create {
        /// Its name, which must not have been used for a temporary database
        name: String,
        /// Required: a temporary database needs no creating
        #[arg(long, required = true)]
        persistent: bool,
    },
    /// List the persistent databases on which you have some right
    List,
    /// Commit a transaction: all of its changes if all of its preconditions hold, or else none
    #[command(after_help = format!("A step is {}.", steps::FORMS))]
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

fn user(word: &str) -> Result<u32, String> {
    let named = || User::from_name(word).ok().flatten().map(|user| user.uid.as_raw());
    let found = (word == "everyone").then_some(EVERYONE).or(word.parse().ok()).or_else(named);
    found.ok_or_else(|| "there is no such user; give a name, a uid or `everyone`".into())
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Exit> {
        let client = || context.client().bypass(false).connect();
        match self.action {
            Action::Create { name, .. } => {
                client()?.create_persistent(&name)?;
                let text = format!("Created the persistent database {}.", Quoted(&name));
                context.show(&json!({ "name": name, "persistent": true }), text)
            }
            Action::List => {
                let standing = admin::settled_standing(&client()?)?;
                ensure!(
                    standing.serving,
                    libctdb::Error::Unavailable(standing.trouble.unwrap_or_default())
                );
                context.show(&json!({ "databases": standing.databases }), list(&standing.databases))
            }
            Action::Commit { name, steps } => {
                let words: Vec<_> = steps.into_iter().map(OsString::into_vec).collect();
                let transaction = steps::parse(&words).map_err(Usage)?;
                // Attaching a name that is mistyped would make it a temporary database's.
                let number = client()?.commit_to(&name, &transaction)?;
                context.show(
                    &json!({ "transaction": number }),
                    format!("Committed transaction {number}."),
                )
            }
            Action::Grant { name, user, rights } => {
                admin::commit(
                    &client()?,
                    DbId::of(&name),
                    Change::Grant { grant: Grant { user, rights } },
                )?;
                let (user, rights) = (report::user_name(user), rights.to_string());
                let text = format!("The rights of {user} on {} are now: {rights}.", Quoted(&name));
                context.show(&json!({ "name": name, "user": user, "rights": rights }), text)
            }
            Action::Backup { name, file } => {
                tell(context, "Saved", &admin::save(&client()?, &name, &file)?)
            }
            Action::Restore { name, file } => {
                tell(context, "Restored", &admin::restore(&client()?, &name, &file)?)
            }
            Action::Inspect { file } => {
                tell(context, "The backup is sound:", &admin::inspect(&file)?)
            }
        }
    }
}

fn tell(context: &Context, verb: &str, saved: &format::Database) -> Result<Exit> {
    let saved = report::Database::from(saved);
    let report::Database { name, records, checksum, .. } = &saved;
    context
        .show(&saved, format!("{verb} {}. Records: {records}. Checksum: {checksum}.", Quoted(name)))
}

fn list(databases: &[report::Database]) -> String {
    let row = |database: &report::Database| {
        let rights: Vec<_> =
            database.rights.iter().map(|(user, it)| format!("{user}:{it}")).collect();
        let name = database.name.escape_debug().to_string();
        vec![name, database.records.to_string(), database.checksum.clone(), rights.join(" ")]
    };
    let heading = ["NAME", "RECORDS", "CHECKSUM", "RIGHTS"].map(String::from).to_vec();
    table(&[heading].into_iter().chain(databases.iter().map(row)).collect::<Vec<_>>(), usize::MAX)
}
