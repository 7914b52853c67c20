//! The daemon: a thin shell of sockets, files, signals and a clock around [`ctdb_core`].
//!
//! `event_loop` runs one incarnation of the node, and routes events between the other modules, none
//! of which imports it. `resources` holds those that last as long as the process.
//!
//! - `native` is the front end for libctdb, `samba` the one for Samba, and `metrics` the one for
//!   Prometheus. `clients` has what any front end with clients needs.
//! - `admin` serves administrative commands, `persistent` runs the replica, and `monitor` keeps the
//!   figures that they report.
//! - `network` reaches the other nodes, `storage` the shared storage, and `supervisor` systemd.
//!
//! Nothing in the loop blocks: shared storage, the replica, the resolver, systemd, the log and the
//! metrics have threads of their own.

mod admin;
mod check;
mod clients;
mod core;
mod event_loop;
mod identity;
mod log;
mod metrics;
mod monitor;
mod native;
mod network;
mod persistent;
mod plugins;
mod poller;
mod resources;
mod samba;
mod shutdown;
mod storage;
mod supervisor;
mod surroundings;
#[doc(hidden)]
mod watchdog;
mod worker;

use std::io::{self, ErrorKind::WouldBlock};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use ctdb_platform::config::Config;
use nix::sys::signal::Signal;

pub use self::check::Check;
use self::event_loop::{End, EventLoop};
use self::log::Log;
use self::resources::{DEFAULT_CONFIG, Resources};
pub use self::watchdog::run_watchdog;

/// The daemon's options.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "PATH", default_value = DEFAULT_CONFIG)]
    config: PathBuf,
    /// Stop when standard input, a pipe, ends without having sent a byte
    #[arg(long, hide = true)]
    attached: bool,
}

/// Runs a daemon until it stops. It takes over the process's signals, log and panic hook.
pub fn run(args: &Args) -> ExitCode {
    run_in(args, false)
}

/// Like [`run`], in a program that calls [`run_watchdog`] when its one argument is `watchdog`.
#[doc(hidden)]
pub fn run_as_ctdbd(args: &Args) -> ExitCode {
    run_in(args, true)
}

fn run_in(args: &Args, is_ctdbd: bool) -> ExitCode {
    let (config, log) = match prepare(args) {
        Ok(prepared) => prepared,
        Err(error) => {
            eprintln!("ctdbd: {error:#}");
            return ExitCode::FAILURE;
        }
    };
    let result = serve(config, log.clone(), args.attached, is_ctdbd);
    match &result {
        Ok(()) => tracing::info!("stopped"),
        Err(error) => tracing::error!("{error:#}"),
    }
    log.finish();
    result.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn prepare(args: &Args) -> Result<(Config, Log)> {
    // With SIGXFSZ blocked, a write past the limit on file sizes fails instead of killing.
    (supervisor::signals() | Signal::SIGXFSZ).thread_block()?;
    let config = Config::load(&args.config)?;
    let log = Log::start(config.log_level).map_err(|error| explain_eagain(error.into()))?;
    // Until the event loop takes signals, they must still end a daemon that waits for its storage.
    supervisor::stop_signals().thread_unblock()?;

    // After a broken invariant, dying is the one step that the other nodes are sure to handle.
    let panic_log = log.clone();
    std::panic::set_hook(Box::new(move |panic| {
        tracing::error!("{panic}; this is a bug, so please report it");
        panic_log.finish();
        std::process::abort();
    }));
    Ok((config, log))
}

/// While the daemon starts, this error comes bare only from a thread that could not be made.
fn explain_eagain(error: anyhow::Error) -> anyhow::Error {
    let is_bare = error.chain().len() == 1;
    if is_bare && error.downcast_ref().is_some_and(|it: &io::Error| it.kind() == WouldBlock) {
        return error.context("cannot start a thread; raise TasksMax, LimitNPROC or LimitDATA");
    }
    error
}

fn serve(config: Config, log: Log, attached: bool, is_ctdbd: bool) -> Result<()> {
    let mut resources =
        Resources::acquire(config, log, attached, is_ctdbd).map_err(explain_eagain)?;
    let outcome = loop {
        let end = EventLoop::new(&mut resources)?.run();
        match end {
            End::Excluded(why) => resources.monitor.record_incident(format!(
                "this node was excluded, so it drops its records and clients and rejoins: {why}"
            )),
            End::Stopped => break Ok(()),
            End::Failed(error) => break Err(error),
        }
    };
    outcome.inspect(|()| resources.storage.retire())
}
