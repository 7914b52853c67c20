//! Runs the current test again in new namespaces, or with a preloaded library that injects faults.
//! The daemons and clients that the test starts inherit both.
//!
//! The first run only waits for the second, and then has nothing left to do.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

use tempfile::TempDir;

use crate::prerequisite::cannot_run;

/// The environment variable that is set in the second run. `shim.c` reads it too.
const SANDBOX_VARIABLE: &str = "CTDB_TEST_SANDBOX";

/// Whether this run is root in user, mount and pid namespaces of its own.
///
/// Where the system permits none, this reports that the test [cannot run](cannot_run).
pub fn in_namespaces() -> bool {
    if env::var_os(SANDBOX_VARIABLE).is_some() {
        return true;
    }
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--pid", "--kill-child", "--mount-proc"]);
        command
    };
    if unshare().arg("true").output().is_ok_and(|probe| probe.status.success()) {
        rerun(unshare().env(SANDBOX_VARIABLE, "1"));
    } else {
        cannot_run("`unshare`, and permission to make user namespaces");
    }
    false
}

/// The switches of `shim.c`, which makes the storage, the wall clock or sockets misbehave.
pub struct Shim(PathBuf);

impl Shim {
    /// Returns the switches in the second run. The first run builds the shim, and gets `None`.
    pub fn load() -> Option<Self> {
        if let Some(dir) = env::var_os(SANDBOX_VARIABLE) {
            return Some(Self(dir.into()));
        }
        let dir = TempDir::with_prefix("ctdb-shim-").unwrap();
        let library = dir.path().join("shim.so");
        let mut cc = Command::new("cc");
        cc.args(["-shared", "-fPIC", "-Wall", concat!(env!("CARGO_MANIFEST_DIR"), "/src/shim.c")]);
        assert!(cc.arg("-ldl").arg("-o").arg(&library).status().unwrap().success());
        rerun(Command::new("env").env("LD_PRELOAD", library).env(SANDBOX_VARIABLE, dir.path()));
        None
    }

    /// Runs `work` with a switch on: `hung`, `read-only`, `ahead`, `behind` or `small-buffers`.
    pub fn with<T>(&self, switch: &str, work: impl FnOnce() -> T) -> T {
        fs::write(self.0.join(switch), "").unwrap();
        let result = work();
        fs::remove_file(self.0.join(switch)).unwrap();
        result
    }
}

fn rerun(wrapper: &mut Command) {
    let test = thread::current().name().expect("a test's thread has its name").to_owned();
    let output = wrapper.arg(env::current_exe().unwrap()).args([&test, "--exact"]).output();
    let output = output.unwrap();
    let [report, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(report.contains("ok. 1 passed"), "{}\n{report}{errors}", output.status);
}
