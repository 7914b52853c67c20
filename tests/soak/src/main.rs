//! Runs five real daemons and their clients under faults, and checks what the clients saw.
//!
//! The daemons and the clients are this same program, started with other arguments.

#![forbid(unsafe_code)]

mod apps;
mod client;
mod common;
mod departures;
mod faults;
mod journal;
mod load;
mod locker;
mod network;
mod rig;
mod saturate;

use std::env;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use tempfile::TempDir;

use self::rig::Rig;

/// Soaks a cluster of five nodes, each in a network namespace of its own. Needs `ip` and `nft`.
#[derive(Parser)]
enum Command {
    /// Lose packets, split the network, and kill and pause daemons and clients
    Faults(faults::Args),
    /// Keep every core busy, and fail if that causes a recovery
    Saturate(saturate::Args),
    /// Bring a crowd of clients with many locks, waiters and watchers, and fail if anybody suffers
    Load(load::Args),
    #[command(hide = true)]
    Client(client::Args),
}

fn main() -> ExitCode {
    if env::args_os().nth(1).is_some_and(|first| first == "--config") {
        return ctdbd::program::main();
    }
    let result = match Command::parse() {
        Command::Faults(args) => soak(|rig| args.run(rig)),
        Command::Saturate(args) => soak(|rig| args.run(rig)),
        Command::Load(args) => soak(|rig| args.run(rig)),
        Command::Client(args) => args.run(),
    };
    result.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("ctdb-soak: {error:#}");
        ExitCode::FAILURE
    })
}

/// Runs a scenario in a temporary directory, which is kept only if the run fails.
fn soak(scenario: impl FnOnce(&mut Rig) -> Result<()>) -> Result<()> {
    let network = network::Network::create()?;
    let dir = TempDir::with_prefix("ctdb-soak-")?;
    match run(network, dir.path(), scenario) {
        Err(error) if !error.is::<rig::Interrupted>() => {
            Err(error
                .context(format!("failed, and left the logs and journals in {:?}", dir.keep())))
        }
        result => result,
    }
}

fn run(
    network: network::Network,
    dir: &Path,
    scenario: impl FnOnce(&mut Rig) -> Result<()>,
) -> Result<()> {
    let mut rig = Rig::start(network, dir)?;
    scenario(&mut rig)?;
    let (history, tenures) = rig.finish()?;
    journal::check(history, dir)?;
    journal::check_locks(&tenures)
}
