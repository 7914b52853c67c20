//! The command line of `ctdb`, and the dispatch to each command.
//!
//! To add a command, give it a function or a method of its arguments, a variant in `Command`, an
//! arm in `Command::run`, and a row in `docs/commands.md`. `Context` connects to the daemon and
//! prints, and `Exit` has the exit codes. `CONTRIBUTING.md` has the steps in the daemon.

mod bench;
mod cluster;
mod context;
mod db;
mod dump;
mod exit;
mod health;
mod holders;
mod init;
mod inspector;
mod mirror;
mod node;
mod persistent;
mod piece;
mod record;
mod recover;
mod run;
mod samba;
mod shell;
mod site;
mod status;
mod tables;
mod temporary;
mod top;
mod topics;
mod transaction;
mod watch;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use self::context::Context;
use self::exit::Exit;
use crate::bench::{CtdbTarget, run_worker};

/// Administers a CTDB cluster, and works on its records.
#[derive(Debug, Parser)]
#[command(name = "ctdb", version, after_help = exit::HELP)]
struct Cli {
    #[command(flatten)]
    context: Context,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Show this node's view of the cluster, and exit with 0 only if it serves
    Status,
    /// Show the state of some nodes, and exit with 0 only if they are well
    Nodestatus(health::NodeStatusArgs),
    /// List the nodes' addresses
    Listnodes,
    /// Show how long the daemon has run, and its last recovery
    Uptime,
    /// Time a round trip to a daemon
    Ping(health::NodeOption),
    /// Show a node's counters
    #[command(visible_alias = "statistics")]
    Stats(health::NodeOption),
    Top(top::Args),
    /// List the databases, with their sizes
    #[command(visible_alias = "getdbmap")]
    Databases,
    /// Print the keys of a database, sorted
    List(temporary::ListArgs),
    /// Print every record of a temporary database, wherever it is
    #[command(visible_alias = "catdb")]
    Dump(temporary::Args),
    /// Delete every record of a temporary database, with its locks and pieces
    #[command(visible_alias = "wipedb")]
    Wipe(temporary::Args),
    /// Print a record's value: as it is, or quoted on a terminal
    Get(record::RecordName),
    /// Replace a record with a value
    Put(record::Put),
    /// Delete a record, if there is one
    Delete(record::Delete),
    /// Add to a record's decimal value, and print the sum
    Incr(record::Incr),
    Watch(watch::Args),
    Publish(topics::Publish),
    Subscribe(topics::Subscribe),
    /// Show where a record is, and who holds or awaits it
    Locate(record::RecordName),
    Run(run::Args),
    Holders(holders::Args),
    /// Force a recovery, and return when it is over
    Recover,
    /// Apply the edits to the VNN map, and return when they are in force
    Reload,
    Init(init::Args),
    Node(node::Args),
    #[command(subcommand)]
    Cluster(cluster::Action),
    #[command(subcommand)]
    Samba(samba::Action),
    #[command(subcommand)]
    Db(db::Action),
    #[command(subcommand)]
    Persistent(persistent::Action),
    #[command(subcommand)]
    Mirror(mirror::Action),
    #[command(subcommand)]
    Site(site::Action),
    Shell(shell::Args),
    Bench(bench::Args),
    /// One worker process of `bench`
    #[command(hide = true)]
    BenchClient,
}

impl Command {
    fn run(self, context: &Context) -> Result<Exit> {
        match self {
            Self::Status => status::run(context),
            Self::Nodestatus(args) => args.run(context),
            Self::Listnodes => health::list_nodes(context),
            Self::Uptime => health::uptime(context),
            Self::Ping(args) => args.ping(context),
            Self::Stats(args) => args.stats(context),
            Self::Top(args) => args.run(context),
            Self::Databases => temporary::list(context),
            Self::List(args) => args.run(context),
            Self::Dump(args) => args.dump(context),
            Self::Wipe(args) => args.wipe(context),
            Self::Get(name) => name.get(context),
            Self::Put(args) => args.run(context),
            Self::Delete(args) => args.run(context),
            Self::Incr(args) => args.run(context),
            Self::Watch(args) => args.run(context),
            Self::Publish(args) => args.run(context),
            Self::Subscribe(args) => args.run(context),
            Self::Locate(name) => name.locate(context),
            Self::Run(args) => run::run(&args, context),
            Self::Holders(args) => args.run(context),
            Self::Recover => recover::recover(context),
            Self::Reload => recover::reload(context),
            Self::Init(args) => args.run(context),
            Self::Node(args) => args.run(context),
            Self::Cluster(action) => action.run(context),
            Self::Samba(action) => action.run(context),
            Self::Db(action) => action.run(context),
            Self::Persistent(action) => action.run(context),
            Self::Mirror(action) => action.run(context),
            Self::Site(action) => action.run(context),
            Self::Shell(args) => args.run(context),
            Self::Bench(args) => args.run(context),
            Self::BenchClient => run_worker::<CtdbTarget>().map(|()| Exit::Done),
        }
    }
}

/// The definition of the command line, for man pages and completions.
pub fn command() -> clap::Command {
    Cli::command()
}

/// The whole of the `ctdb` program.
pub fn main() -> ExitCode {
    let Cli { context, command } = Cli::parse();
    command.run(&context).unwrap_or_else(|error| context.report(&error)).into()
}
