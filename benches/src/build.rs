//! Builds the daemon that is measured, so that a stale program is never measured by mistake.

use std::env;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

pub fn daemon() -> Result<PathBuf> {
    ensure!(!cfg!(debug_assertions), "this is a debug build; use `cargo run --release`");
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    // Naming this package too gives the libraries the features that they were just built with.
    cargo.args(["build", "--release", "-p", "ctdb-benches", "-p", "ctdbd", "--bin", "ctdbd"]);
    cargo.arg("--message-format=json-render-diagnostics").stderr(Stdio::inherit());
    cargo.arg("--manifest-path").arg(concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml"));
    // Drop the variables that `cargo run` has set. Build scripts that watch them would run again,
    // and everything that depends on those scripts would be rebuilt.
    for (name, _) in env::vars_os() {
        if [&b"CARGO_PKG_"[..], b"CARGO_MANIFEST_"]
            .iter()
            .any(|it| name.as_encoded_bytes().starts_with(it))
        {
            cargo.env_remove(name);
        }
    }
    let built = cargo.output().context("cannot run cargo; name a built ctdbd with --daemon")?;
    ensure!(built.status.success(), "the daemon does not build");
    let mut messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter::<Value>();
    (messages.find_map(|message| message.ok()?["executable"].as_str().map(PathBuf::from)))
        .context("cargo did not say where the daemon is; name it with --daemon")
}
