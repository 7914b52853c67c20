//! Measures this database beside Samba's CTDB and Redis. `README.md` has the method.

mod build;
mod process;
mod report;
mod section;
mod session;
mod system;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use ctdbd::tool::output;

use self::report::Results;
use self::section::Section;
use self::session::{Options, Session};
use self::system::Driver;

/// Measures this database beside Samba's CTDB and Redis, in turn, and prints the medians.
///
/// It needs the Debian packages ctdb, dbench and redis-server.
#[derive(Parser)]
struct Cli {
    /// What to measure
    #[arg(default_values = ["throughput", "recovery", "failover", "memory", "idle"])]
    sections: Vec<Section>,
    #[command(flatten)]
    options: Options,
    /// Save every sample here
    #[arg(long, value_name = "PATH")]
    json: Option<PathBuf>,
    /// Draw the throughput here, as SVG
    #[arg(long, value_name = "PATH")]
    chart: Option<PathBuf>,
    /// Measure nothing, and show what --json saved
    #[arg(long, value_name = "PATH")]
    from: Option<PathBuf>,
    /// Be one client process
    #[arg(long, hide = true)]
    client: Option<Driver>,
}

fn main() -> ExitCode {
    run(Cli::parse()).map_or_else(
        |error| {
            output::warn(format_args!("ctdb-benches: {error:#}"));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(cli: Cli) -> Result<()> {
    if let Some(driver) = cli.client {
        return driver.serve();
    }
    let results = match &cli.from {
        Some(path) => Results::load(path).with_context(|| format!("cannot read {path:?}"))?,
        None => Session::new(cli.options)?.measure(&cli.sections)?,
    };
    // A long run is not lost to one bad path or closed pipe: each output is tried.
    let save = |path: &Option<PathBuf>, text: Result<String>| {
        let Some(path) = path else { return Ok(()) };
        text.and_then(|text| Ok(fs::write(path, text)?))
            .with_context(|| format!("cannot write {path:?}"))
    };
    let saved = save(&cli.json, serde_json::to_string(&results).map_err(Into::into));
    let drawn = save(&cli.chart, report::chart(&results));
    output::print(report::text(&results)).and(saved).and(drawn)?;
    ensure!(results.failures.is_empty(), "some measurements failed");
    Ok(())
}
