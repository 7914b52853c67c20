//! Runs programs as their users do, and gives up on one that hangs.

use std::io::{BufRead, BufReader, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};

use serde_json::Value;

use crate::wait::{DEADLINE, eventually};

/// The `ctdb` tool with these arguments, yet to run: `ctdb!("--socket", path, "status")`.
///
/// Unless it is given a socket it has one that cannot exist, so it never meets a real cluster.
#[macro_export]
macro_rules! ctdb {
    ($($argument:expr),* $(,)?) => {
        std::process::Command::new($crate::program!("ctdb"))
            .env("CTDB_SOCKET", concat!(env!("CARGO_TARGET_TMPDIR"), "/no-daemon/ctdb.sock"))
            $(.arg(&$argument))*
    };
}

/// The exit code and output of a program that has ended.
#[derive(Debug)]
pub struct RunResult {
    /// Its exit code, unless a signal ended it.
    pub code: Option<i32>,
    /// Its standard output.
    pub out: String,
    /// Its standard error.
    pub err: String,
}

/// A process that is killed when this is dropped.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

/// Runs a program to its end.
#[track_caller]
pub fn run(command: &mut Command) -> RunResult {
    let [out, err] = [(); 2].map(|()| tempfile::tempfile().unwrap());
    command.stdout(out.try_clone().unwrap()).stderr(err.try_clone().unwrap());
    let Running(process) = &mut Running(command.spawn().unwrap());
    eventually(2 * DEADLINE, || process.try_wait().unwrap().is_some());
    let [out, err] = [out, err].map(|mut file| {
        let mut text = String::new();
        file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
        text
    });
    RunResult { code: process.wait().unwrap().code(), out, err }
}

impl RunResult {
    /// The output of a program that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    /// The output of a program that must have succeeded, parsed as JSON.
    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Asserts that the program exited with `code`, and wrote `text` to standard error.
    #[track_caller]
    pub fn fails(self, code: i32, text: &str) {
        assert!(self.code == Some(code) && self.err.contains(text), "{self:#?}");
    }
}

/// A running `ctdb shell` that takes one command at a time.
pub struct Shell {
    channel: BufReader<UnixStream>,
    _process: Running,
}

impl Shell {
    /// Starts a shell with `tool`, such as `ctdb!()`. The shell is killed when this is dropped.
    pub fn start(tool: &mut Command, socket: &Path) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(DEADLINE)).unwrap();
        tool.stdin(OwnedFd::from(theirs.try_clone().unwrap())).stdout(OwnedFd::from(theirs));
        let process = tool.arg("--socket").arg(socket).arg("shell").spawn().unwrap();
        Self { channel: BufReader::new(ours), _process: Running(process) }
    }

    /// Sends a command, and returns the answer.
    #[track_caller]
    pub fn ask(&mut self, command: &str) -> String {
        self.channel.get_mut().write_all(format!("{command}\n").as_bytes()).unwrap();
        let mut answer = String::new();
        self.channel.read_line(&mut answer).expect("the shell is silent");
        answer.strip_suffix('\n').expect("the shell has ended").to_owned()
    }

    /// Sends a command, and returns the answer's first word.
    #[track_caller]
    pub fn ask_first_word(&mut self, command: &str) -> String {
        self.ask(command).split(' ').take(1).collect()
    }
}
