//! Measures this database beside Samba's CTDB and Redis. `README.md` has the method.
//!
//! The modules depend one way: `section` on `runner` and `smb`, `runner` on `system` and `results`, `report`
//! on `results`, and all of them on `plan` and `metric`.

mod build;
mod delay;
mod metric;
mod plan;
mod process;
mod report;
mod results;
mod runner;
mod section;
mod smb;
mod system;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use ctdb_platform::output;

use self::plan::{Driver, Section};
use self::results::Results;
use self::runner::{Options, Runner};

/// Measures this database beside Samba's CTDB and Redis, in turn, and prints the medians.
///
/// It needs the Debian packages ctdb, dbench, redis-server and samba, and root for some sections.
#[derive(Parser)]
struct Cli {
    /// What to measure
    #[arg(default_values = ["smb", "throughput", "recovery", "failover", "memory", "idle"])]
    sections: Vec<Section>,
    #[command(flatten)]
    options: Options,
    /// Save every sample here
    #[arg(long, value_name = "PATH")]
    json: Option<PathBuf>,
    /// Draw the throughput here, as SVG
    #[arg(long, value_name = "PATH")]
    chart: Option<PathBuf>,
    /// Draw the rates of each section in this directory, as SECTION.svg
    #[arg(long, value_name = "DIR")]
    charts: Option<PathBuf>,
    /// Measure nothing, and show what --json saved
    #[arg(long, value_name = "PATH")]
    from: Option<PathBuf>,
    /// Run as one client process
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
        return system::run_client(driver);
    }
    let results = match &cli.from {
        Some(path) => Results::load(path).with_context(|| format!("cannot read {path:?}"))?,
        None => Runner::new(cli.options)?.run_sections(&cli.sections, section::run)?,
    };
    // Every output is tried, so that one bad path or closed pipe does not lose a long run.
    let save = |path: &Option<PathBuf>, text: Result<String>| {
        let Some(path) = path else { return Ok(()) };
        text.and_then(|text| Ok(fs::write(path, text)?))
            .with_context(|| format!("cannot write {path:?}"))
    };
    let saved = save(&cli.json, serde_json::to_string(&results).map_err(Into::into));
    let mut drawn = save(&cli.chart, report::chart(&results, Section::Throughput));
    for section in Section::expand(&[Section::All]) {
        let path = cli.charts.as_ref().map(|dir| dir.join(format!("{section}.svg")));
        // A section that was not run, or that measures no rates, has no chart.
        if let Ok(chart) = report::chart(&results, section) {
            drawn = drawn.and(save(&path, Ok(chart)));
        }
    }
    output::print(report::text(&results)).and(saved).and(drawn)?;
    ensure!(results.failures.is_empty(), "some measurements failed");
    Ok(())
}
