//! The command line of `ctdbd`.

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{daemon, demo};

/// Runs one node of a CTDB cluster, in the foreground, with its log on standard error.
///
/// SIGTERM or SIGINT hands the node's records over and then stops it. A second one stops it at
/// once. SIGHUP reloads the VNN map.
#[derive(Debug, Parser)]
#[command(name = "ctdbd", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(flatten)]
    daemon: daemon::Args,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Debug, Subcommand)]
enum Command {
    Demo(demo::Demo),
}

/// The whole of the `ctdbd` program.
pub fn main() -> ExitCode {
    match Cli::parse() {
        Cli { command: Some(Command::Demo(demo)), .. } => demo.run(),
        Cli { daemon, .. } => daemon::run(&daemon),
    }
}
