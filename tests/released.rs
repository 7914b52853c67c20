//! Programs, scripts, files and running clusters of release 04d489b keep working.
//!
//! These tests use only the names and spellings of that release, and `fixtures/release-04d489b`
//! holds files that it made. If one fails, mend the product and leave the test as it is.

#[macro_use]
#[path = "released/declare.rs"]
mod declare;

mod released {
    mod api;
    mod c_programs;
    mod commands;
    mod rust_programs;
    mod stored_files;
    mod upgrade;
}

use std::path::{Path, PathBuf};
use std::process::Command;

use ctdb_tests::{DEADLINE, RunResult, eventually, program, run};
use ctdbd::cluster::LocalCluster;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/release-04d489b").join(name)
}

/// Runs `tool --json` against the daemon at `socket`, with `arguments` split at spaces.
#[track_caller]
fn run_json(tool: impl AsRef<Path>, socket: &Path, arguments: &str) -> RunResult {
    let mut command = Command::new(tool.as_ref());
    run(command.env("CTDB_SOCKET", socket).arg("--json").args(arguments.split(' ')))
}

/// Waits until the persistent copy of every node is current.
#[track_caller]
fn await_current_copies(cluster: &LocalCluster) {
    for node in cluster.nodes() {
        eventually(DEADLINE, || {
            let ran = run_json(program!("ctdb"), cluster.socket(node), "persistent status");
            let all = serde_json::json!(cluster.nodes());
            ran.code == Some(0) && ran.json()["copies"] == all
        });
    }
}
