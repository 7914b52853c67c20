//! `ctdb db`: creates, changes, prints, backs up, restores and drops persistent databases.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use ctdb_platform::output;
use ctdb_protocol::DbId;
use ctdb_protocol::admin::Request;
use ctdb_protocol::inquiry::{Blob, Contents};
use ctdb_protocol::persistent::{Change, EVERYONE, Grant, Rights};
use ctdb_protocol::text::Quoted;
use ctdb_replica::{format, report};
use nix::unistd::User;
use serde_json::json;

use super::context::Context;
use super::dump::{DumpLines, PERSISTENT};
use super::exit::{Exit, Failure};
use super::tables::table;
use super::{site, transaction};
use crate::persistent::{self, sites};

/// Create, change, print, back up, restore and drop persistent databases
#[derive(Debug, clap::Subcommand)]
pub(crate) enum Action {
    /// Create a database on every node's disk. At first only administrators have rights on it
    Create {
        /// Its name, which no temporary database may be using
        name: String,
        /// This or --linked is required, since a temporary database need not be created
        #[arg(long, required_unless_present = "linked")]
        persistent: bool,
        /// Make it a persistent database that linked sites share, and all write to
        #[arg(long)]
        linked: bool,
    },
    /// List the persistent databases on which you have some right
    List,
    /// Print every record of a database, as of one moment
    Dump {
        /// The database
        name: String,
    },
    /// Drop a database, with its records and rights. It can be created again, but only as persistent
    ///
    /// A linked database is dropped at this site only.
    Drop {
        /// The database
        name: String,
        /// Confirm that its records are to go
        #[arg(long)]
        yes: bool,
    },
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
        /// The file, or - for standard output
        file: PathBuf,
    },
    /// Replace all records of a database with a backup's, in one step
    ///
    /// A database that exists keeps its rights. One that does not is created with the backup's.
    ///
    /// A linked database only gets the records that this site has never seen, so that later writes
    /// and deletes stay.
    Restore {
        /// The database
        name: String,
        /// The backup, or - for standard input
        file: PathBuf,
        /// Make a linked database equal to the backup at every site, by new writes and deletes
        #[arg(long)]
        overwrite: bool,
    },
    /// Print the writes to a linked database that have lost to concurrent ones at this site
    Conflicts {
        /// The database
        name: String,
        /// Print only those of this key
        key: Option<OsString>,
        /// Forget them all instead
        #[arg(long, conflicts_with = "key")]
        clear: bool,
    },
    /// Check a backup, and say what it holds. This needs no daemon
    Inspect {
        /// The backup, or - for standard input
        file: PathBuf,
    },
}

fn user(word: &str) -> Result<u32, &'static str> {
    let named = || User::from_name(word).ok().flatten().map(|user| user.uid.as_raw());
    let found = (word == "everyone").then_some(EVERYONE).or(word.parse().ok()).or_else(named);
    found
        .filter(|&user| user != format::DROPPED.user)
        .ok_or("there is no such user; give a name, a uid or `everyone`")
}

impl Action {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let client = || context.socket_client();
        match self {
            Self::Create { name, linked: true, .. } => site::create_database(context, &name),
            Self::Conflicts { name, key, clear } => {
                site::conflicts(context, &name, key.map(OsString::into_vec).as_deref(), clear)
            }
            Self::Create { name, .. } => {
                client()?.create_persistent(&name)?;
                let text = format!("Created the persistent database {}.", Quoted(&name));
                context.print(&json!({ "name": name, "persistent": true }), text)
            }
            Self::List => {
                let client = client()?;
                let (databases, sites) =
                    (persistent::databases(&client)?, sites::settled(&client)?);
                let linked = Vec::from_iter(sites.databases.iter().map(|it| it.name.as_str()));
                let mut data = json!({ "databases": databases });
                for (index, database) in databases.iter().enumerate() {
                    data["databases"][index]["linked"] = linked.contains(&&*database.name).into();
                }
                let note = linked.iter().map(|name| format!("\n{} is linked.", Quoted(name)));
                context.print(&data, list(&databases) + &String::from_iter(note))
            }
            Self::Dump { name } => {
                persistent::each_record(&client()?, &name, |records| {
                    let mut lines = DumpLines::new(context, PERSISTENT);
                    for format::Record { key, value, version } in records {
                        let contents = Contents {
                            rsn: version,
                            value: Some(Blob(value.into())),
                            pieces: Vec::new(),
                        };
                        lines.add(&Blob(key.into()), &contents)?;
                    }
                    lines.flush()
                })?;
                Ok(Exit::Done)
            }
            Self::Drop { name, yes } => {
                let why =
                    format!("this deletes every record of {}; add --yes to confirm", Quoted(&name));
                ensure!(yes, Failure::Usage(why));
                // The daemon checks that this user is an administrator, and logs the command.
                context.admin::<()>(&Request::Wipe { db: name.clone() })?;
                for peer in sites::wait_until_sent(&client()?, &name)? {
                    output::warn(format_args!(
                        "The site {peer} may lack commits to {}. Those that no other site has are lost.",
                        Quoted(&name)
                    ));
                }
                persistent::drop_database(&client()?, &name)?;
                context
                    .print(&json!({ "dropped": name }), format_args!("Dropped {}.", Quoted(&name)))
            }
            Self::Commit { name, steps } => {
                let words: Vec<_> = steps.into_iter().map(OsString::into_vec).collect();
                let transaction =
                    transaction::parse(&words).map_err(|bad| Failure::Usage(bad.to_string()))?;
                // Attaching a mistyped name would make a temporary database of it.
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
            Self::Backup { name, file } if file == Path::new("-") => {
                let why = "a backup is binary; redirect standard output, or name a file";
                ensure!(!io::stdout().is_terminal(), Failure::Usage(why.into()));
                let why = "--json and the backup cannot both have standard output; name a file";
                ensure!(!context.json, Failure::Usage(why.into()));
                let saved = persistent::save_to_stdout(&client()?, &name)?;
                output::warn(describe("Saved", &(&saved).into()));
                Ok(Exit::Done)
            }
            Self::Backup { name, file } => {
                let saved = report::Database::from(&persistent::save(&client()?, &name, &file)?);
                context.print(&saved, describe("Saved", &saved))
            }
            Self::Restore { name, file, overwrite } => {
                let client = client()?;
                let overwrites = overwrite && sites::is_linked(&client, &name)?;
                let saved = with_backup(&file, |file| match overwrites {
                    true => persistent::inspect(file)
                        .and_then(|saved| sites::overwrite(&client, &name, file).map(|()| saved)),
                    false => persistent::restore(&client, &name, file),
                })?;
                let is_merged = !overwrites && sites::is_linked(&client, &name)?;
                let restored = report::Database { name, ..report::Database::from(&saved) };
                let mut data = serde_json::to_value(&restored)?;
                data["saved_as"] = saved.name.into();
                if !is_merged {
                    return context.print(&data, describe("Restored", &restored));
                }
                data["merged"] = true.into();
                let note = "It is linked, so later writes and deletes stay. --overwrite undoes them everywhere.";
                context.print(
                    &data,
                    format_args!("{}\n{note}", describe("Merged the backup of", &restored)),
                )
            }
            Self::Inspect { file } => {
                let saved = report::Database::from(&with_backup(&file, persistent::inspect)?);
                context.print(&saved, describe("The backup is sound:", &saved))
            }
        }
    }
}

/// Calls `read` with `file`. A pipe, or `-` for standard input, is copied first, since a restore
/// reads twice.
fn with_backup<T>(file: &Path, read: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let (name, mut source) = if file == Path::new("-") {
        ("standard input".into(), File::from(io::stdin().as_fd().try_clone_to_owned()?))
    } else if file.metadata().is_ok_and(|it| it.file_type().is_fifo()) {
        (format!("{file:?}"), File::open(file).with_context(|| format!("cannot read {file:?}"))?)
    } else {
        return read(file);
    };
    let why = "a backup is binary; redirect standard input, or name a file";
    ensure!(!source.is_terminal(), Failure::Usage(why.into()));
    let failed = || format!("cannot copy {name} to a temporary file (TMPDIR chooses the place)");
    let mut copy = tempfile::tempfile().with_context(failed)?;
    io::copy(&mut source, &mut copy).with_context(failed)?;
    let path = PathBuf::from(format!("/proc/self/fd/{}", copy.as_raw_fd()));
    // The copy's path would mean nothing to the user.
    read(&path).map_err(|error| match format!("{error:#}").split_once(&format!("{path:?}")) {
        Some((before, after)) => anyhow!("{before}{name}{after}"),
        None => error,
    })
}

fn describe(
    verb: &str,
    report::Database { name, records, checksum, .. }: &report::Database,
) -> String {
    format!("{verb} {}. Records: {records}. Checksum: {checksum}.", Quoted(name))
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
