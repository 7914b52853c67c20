//! The `ctdb` tool.
//!
//! To add a command, give it a file with an `Args` that has a `run`, a variant in `Command`, and an
//! arm in `Command::run`. `Context` reaches the daemon and prints, and `Exit` has the exit codes.

pub mod bench;
mod cluster;
mod context;
mod exit;
mod init;
mod node;
pub mod output;
mod recover;
mod shell;
mod status;
mod words;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use self::context::Context;
use self::exit::Exit;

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
    /// Force a recovery, and return when it is over
    Recover,
    /// Apply the edits to the VNN map, and return when they are in force
    Reload,
    Init(init::Args),
    Node(node::Args),
    Cluster(cluster::Args),
    Shell(shell::Args),
    Bench(bench::Args),
    /// One client process of `bench`
    #[command(hide = true)]
    BenchClient,
}

impl Command {
    fn run(self, context: &Context) -> Result<Exit> {
        match self {
            Self::Status => status::run(context),
            Self::Recover => recover::recover(context),
            Self::Reload => recover::reload(context),
            Self::Init(args) => args.run(context),
            Self::Node(args) => args.run(context),
            Self::Cluster(args) => args.run(context),
            Self::Shell(args) => args.run(context),
            Self::Bench(args) => args.run(context),
            Self::BenchClient => bench::serve::<bench::Ctdb>().map(|()| Exit::Done),
        }
    }
}

/// The whole of the `ctdb` program.
pub fn main() -> ExitCode {
    let Cli { context, command } = Cli::parse();
    command.run(&context).unwrap_or_else(|error| context.report(&error)).into()
}
