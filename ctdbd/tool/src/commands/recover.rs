//! `ctdb recover` and `ctdb reload`: have the cluster start a new generation.

use std::time::Instant;

use anyhow::Result;
use ctdb_platform::output::format_duration;
use ctdb_protocol::admin::{Outcome, Request};
use serde_json::json;

use super::context::Context;
use super::exit::Exit;

pub(crate) fn recover(context: &Context) -> Result<Exit> {
    let start = Instant::now();
    let Outcome { generation, .. } = context.admin(&Request::Recover)?;
    let took = start.elapsed();
    let text = format!("Recovered in {}. This is generation {generation}.", format_duration(took));
    context.print(
        &json!({ "generation": generation, "duration_ms": took.as_micros() as f64 / 1e3 }),
        text,
    )
}

pub(crate) fn reload(context: &Context) -> Result<Exit> {
    let outcome: Outcome = context.admin(&Request::Reload)?;
    let what = if outcome.changed { "The edits are in force" } else { "The map has no edits" };
    context.print(&outcome, format_args!("{what}. This is generation {}.", outcome.generation))
}
