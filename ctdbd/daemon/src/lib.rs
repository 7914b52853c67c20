//! The daemon: a thin shell of sockets, files, signals and a clock around [`ctdb_core`].
//!
//! `host` has what lasts as long as the process. `life` has what lasts as long as one incarnation,
//! and is the event loop. Nothing in that loop blocks: the shared storage, the resolver, systemd,
//! the log and the metrics have threads of their own.

/// Fills in an answer of [`ctdb_protocol::admin`]. Those structs may gain fields, so no other crate
/// can write one as a literal.
macro_rules! filled {
    ($answer:ident { $($field:ident $(: $value:expr)?),* $(,)? }) => {{
        let mut answer = $answer::default();
        $(answer.$field = filled!(@value $field $($value)?);)*
        answer
    }};
    (@value $field:ident) => { $field };
    (@value $field:ident $value:expr) => { $value };
}

mod check;
mod clients;
mod commands;
mod host;
mod hot;
mod inquiries;
mod life;
mod log;
mod map;
mod meter;
mod metrics;
mod network;
mod persistent;
mod plugins;
mod poller;
mod report;
mod session;
mod supervisor;
mod worker;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use ctdb_platform::config::Config;
use ltdb::shared::SharedStore;

pub use self::check::Check;
use self::host::Host;
use self::life::{End, Life};
use self::log::Log;

const CONFIG: &str = "/etc/ctdbd/ctdbd.toml";

type Core = ctdb_core::Core<SharedStore>;

/// The daemon's options.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "PATH", default_value = CONFIG)]
    config: PathBuf,
    /// Stop when standard input, a pipe, ends without having sent a byte
    #[arg(long, hide = true)]
    attached: bool,
}

/// Runs a daemon until it stops. It takes over the process's signals, log and panic hook.
pub fn run(args: &Args) -> ExitCode {
    let (config, log) = match prepare(args) {
        Ok(prepared) => prepared,
        Err(error) => {
            eprintln!("ctdbd: {error:#}");
            return ExitCode::FAILURE;
        }
    };
    let result = serve(config, log.clone(), args.attached);
    match &result {
        Ok(()) => tracing::info!("stopped"),
        Err(error) => tracing::error!("{error:#}"),
    }
    log.finish();
    result.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn prepare(args: &Args) -> Result<(Config, Log)> {
    supervisor::signals().thread_block()?;
    let config = Config::load(&args.config)?;
    let log = Log::start(config.log_level)?;
    // Until there is an event loop, a daemon that waits for its storage dies in the ordinary way.
    supervisor::stop_signals().thread_unblock()?;

    // After a broken invariant, dying is the one step that the other nodes are sure to handle.
    let last_words = log.clone();
    std::panic::set_hook(Box::new(move |panic| {
        tracing::error!("{panic}; this is a bug, so please report it");
        last_words.finish();
        std::process::abort();
    }));
    Ok((config, log))
}

fn serve(config: Config, log: Log, attached: bool) -> Result<()> {
    let mut host = Host::start(config, log, attached)?;
    loop {
        let end = Life::new(&mut host)?.run();
        match end {
            End::Excluded(why) => host.note_incident(format!(
                "this node was excluded, so it drops its records and clients and rejoins: {why}"
            )),
            End::Stopped => return Ok(()),
            End::Failed(error) => return Err(error),
        }
    }
}
