//! Runs the current test again in a process of its own, to have a client that can be killed.
//!
//! The test starts with `if let Some(mut parent) = as_child() { ...; return; }`.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, Write};
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{self, Command, ExitStatus, Stdio};
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::wait::{DEADLINE, eventually};

/// The environment variable by which a child knows that it is one.
const CHILD_VARIABLE: &str = "CTDB_TEST_CHILD";

/// Lines of text between a test and its child.
pub struct Channel(BufReader<UnixStream>);

impl Channel {
    /// Sends a line.
    pub fn send(&mut self, line: impl Display) {
        self.0.get_mut().write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    /// Waits for a line, and panics if the other side is gone.
    #[track_caller]
    pub fn receive(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).expect("the other process is silent");
        line.strip_suffix('\n').expect("the other process is gone").to_owned()
    }
}

/// The channel to the parent, if this process is a [`Child`]. The channel is its standard input.
pub fn as_child() -> Option<Channel> {
    env::var_os(CHILD_VARIABLE)?;
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
    Some(Channel(BufReader::new(io::stdin().as_fd().try_clone_to_owned().unwrap().into())))
}

/// The current test in another process, which is killed when this is dropped.
pub struct Child {
    process: process::Child,
    channel: Channel,
}

impl Child {
    /// Starts the child, and sends it `first_line`.
    ///
    /// Call this on the test's own thread, whose name says which test the child runs.
    pub fn spawn(first_line: impl Display) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(DEADLINE)).unwrap();
        let test = thread::current().name().expect("a test's thread has its name").to_owned();
        let process = Command::new(env::current_exe().unwrap())
            .args([&test, "--exact", "--nocapture", "--include-ignored"])
            .env(CHILD_VARIABLE, "1")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let mut child = Self { process, channel: Channel(BufReader::new(ours)) };
        child.send(first_line);
        child
    }

    /// The child's process id.
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Sends the child a signal.
    pub fn signal(&mut self, signal: Signal) {
        assert_eq!(self.process.try_wait().unwrap(), None, "the child has exited");
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Kills the child, and waits until it is gone.
    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    /// Waits for the child to exit. The status is a success if its part of the test has passed.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually(DEADLINE, || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap()
    }
}

impl Deref for Child {
    type Target = Channel;

    fn deref(&self) -> &Channel {
        &self.channel
    }
}

impl DerefMut for Child {
    fn deref_mut(&mut self) -> &mut Channel {
        &mut self.channel
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}
