//! The operator's commands, run as their users run them.

mod operator {
    mod data;
    mod databases;
    mod health;
    mod records;
    mod run;
    mod top;
}

use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use ctdb_tests::{DEADLINE, RunResult, TestCluster, ctdb, eventually};
use libctdb::{Client, Database};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// The tool on `node`, with arguments that are split at spaces.
fn tool(cluster: &TestCluster, node: usize, arguments: &str) -> Command {
    let mut command = Command::new(ctdb!().get_program());
    command.env("CTDB_SOCKET", cluster.socket(node)).args(arguments.split(' '));
    command
}

#[track_caller]
fn ask(cluster: &TestCluster, node: usize, arguments: &str) -> RunResult {
    ctdb_tests::run(&mut tool(cluster, node, arguments))
}

fn attach(cluster: &TestCluster, node: usize, db: &str) -> Database {
    Client::connect_to(cluster.socket(node)).unwrap().attach(db).unwrap()
}

/// Runs `test` while a thread repeats `step`.
fn under_load<T>(mut step: impl FnMut() + Send, test: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let stopped = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop(&stopped);
        scope.spawn(|| {
            while !stopped.load(Ordering::Relaxed) {
                step();
            }
        });
        test()
    })
}

/// A program that is killed when this is dropped.
struct Background(Child);

impl Background {
    fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    fn signal(&mut self, signal: Signal) {
        assert!(self.is_running());
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    fn is_running(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    /// Waits for the program to exit, and reads its standard error if that was piped.
    #[track_caller]
    fn finish(&mut self) -> RunResult {
        eventually(DEADLINE, || !self.is_running());
        let err = self.0.stderr.take().map(|pipe| std::io::read_to_string(pipe).unwrap());
        RunResult {
            code: self.0.wait().unwrap().code(),
            out: String::new(),
            err: err.unwrap_or_default(),
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}
