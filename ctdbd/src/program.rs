//! The command line of `ctdbd`.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use ctdb_daemon as daemon;
use ctdb_tool::demo;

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
    Check(daemon::Check),
    Demo(demo::Demo),
    /// The daemon's helper process, which fences Samba and reports the daemon's death
    #[command(hide = true)]
    Watchdog,
}

/// The definition of the command line, for man pages and completions.
pub fn command() -> clap::Command {
    Cli::command()
}

/// The whole of the `ctdbd` program.
pub fn main() -> ExitCode {
    match Cli::parse() {
        Cli { command: Some(Command::Check(check)), .. } => check.run(),
        Cli { command: Some(Command::Demo(demo)), .. } => demo.run(),
        Cli { command: Some(Command::Watchdog), .. } => daemon::run_watchdog(),
        Cli { daemon, .. } => daemon::run_as_ctdbd(&daemon),
    }
}
