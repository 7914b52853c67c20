//! Runs the current test again in altered surroundings, which its daemons and clients inherit.
//!
//! The first run only waits for the second, and then has nothing left to do.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

use tempfile::TempDir;

const MARK: &str = "CTDB_TEST_SANDBOX";

/// Whether this run is root in user, mount and pid namespaces of its own.
///
/// Where the system permits none, the test is skipped, and says so.
pub fn in_namespaces() -> bool {
    if env::var_os(MARK).is_some() {
        return true;
    }
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--pid", "--kill-child", "--mount-proc"]);
        command
    };
    if unshare().arg("true").output().is_ok_and(|probe| probe.status.success()) {
        rerun(unshare().env(MARK, "1"));
    } else {
        eprintln!("skipped: this system does not let `unshare` make namespaces");
    }
    false
}

/// The switches of `shim.c`, which makes the storage or the wall clock misbehave.
pub struct Shim(PathBuf);

impl Shim {
    /// The switches, if this run has the shim loaded.
    pub fn load() -> Option<Self> {
        if let Some(dir) = env::var_os(MARK) {
            return Some(Self(dir.into()));
        }
        let dir = TempDir::with_prefix("ctdb-shim-").unwrap();
        let library = dir.path().join("shim.so");
        let mut cc = Command::new("cc");
        cc.args(["-shared", "-fPIC", "-Wall", concat!(env!("CARGO_MANIFEST_DIR"), "/src/shim.c")]);
        assert!(cc.arg("-ldl").arg("-o").arg(&library).status().unwrap().success());
        rerun(Command::new("env").env("LD_PRELOAD", library).env(MARK, dir.path()));
        None
    }

    /// Runs `work` with a switch on: `hung`, `read-only`, `ahead` or `behind`.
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
