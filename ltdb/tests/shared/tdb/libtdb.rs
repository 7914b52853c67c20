//! The oracle: a process that has a file open with Samba's libtdb.
//!
//! `tests/samba.rs` includes this file too.

#![allow(dead_code, reason = "each of the two test programs uses a part")]

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{self, Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;
use std::{fs, iter};

use ltdb::tdb::plain::Records;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::prerequisite::cannot_run;

/// The commands of `client.c`.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Call {
    Get = b'g',
    FirstKey = b'f',
    NextKey = b'n',
    Store = b's',
    Delete = b'd',
    Lock = b'l',
    TryLock = b't',
    Unlock = b'u',
    LockAll = b'a',
    Check = b'c',
    Sequence = b'q',
    Begin = b'B',
    Prepare = b'P',
    Commit = b'C',
    StopInFreeList = b'F',
    /// Increments in turn the records that the key's bytes name, as often as the data says.
    Increment = b'i',
    /// Connects to the socket whose path is the key, sends the data, and stays connected.
    Tell = b'T',
}

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join("libtdb-client");
    // Another run of these tests may be executing the program.
    let draft = program.with_extension(process::id().to_string());
    let mut cc = Command::new("cc");
    cc.args(["-x", "c", "-", "-Wall", "-l:libtdb.so.1", "-o"]).arg(&draft);
    let mut cc = cc.stdin(Stdio::piped()).spawn().unwrap();
    cc.stdin.take().unwrap().write_all(include_bytes!("client.c")).unwrap();
    assert!(cc.wait().unwrap().success());
    fs::rename(draft, &program).unwrap();
    program
});

/// Whether the test must be skipped.
pub fn is_missing() -> bool {
    let found = Command::new("tdbtool").args(["/dev/null", "quit"]).output();
    found.inspect_err(|_| cannot_run("the package tdb-tools")).is_err()
}

#[track_caller]
pub fn assert_tdbtool_accepts(path: &Path, records: usize) {
    let output = Command::new("tdbtool").arg("-l").arg(path).arg("check").output().unwrap();
    let expected = format!("integrity is OK and has {records} records");
    assert!(String::from_utf8_lossy(&output.stdout).contains(&expected), "{output:?}");
}

/// The process, which is killed when this is dropped.
pub struct Libtdb {
    process: Child,
    channel: UnixStream,
}

impl Libtdb {
    /// Opens a file, or creates one with seven chains.
    pub fn open(path: &Path, flags: u32) -> Self {
        let (channel, theirs) = UnixStream::pair().unwrap();
        channel.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        let mut command = Command::new(&*PROGRAM);
        command.stdin(OwnedFd::from(theirs.try_clone().unwrap())).stdout(OwnedFd::from(theirs));
        let process = command.arg(path).arg(flags.to_string()).spawn().unwrap();
        drop(command);
        let mut opened = Self { process, channel };
        opened.sequence();
        opened
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn send(&mut self, call: Call, key: &[u8], data: &[u8]) {
        let head = [call as u32, key.len() as u32, data.len() as u32].map(u32::to_ne_bytes);
        self.channel.write_all(&[head.as_flattened(), key, data].concat()).unwrap();
    }

    #[track_caller]
    pub fn receive(&mut self) -> (i32, Vec<u8>) {
        let mut head = [[0; 4]; 2];
        self.channel.read_exact(head.as_flattened_mut()).expect("libtdb has failed or hangs");
        let [status, len] = head.map(i32::from_ne_bytes);
        let mut data = vec![0; len as usize];
        self.channel.read_exact(&mut data).unwrap();
        (status, data)
    }

    /// The call's result, unless it has failed.
    #[track_caller]
    pub fn ask(&mut self, call: Call, key: &[u8]) -> Option<Vec<u8>> {
        self.send(call, key, &[]);
        let (status, data) = self.receive();
        (status == 0).then_some(data)
    }

    #[track_caller]
    pub fn must(&mut self, call: Call, key: &[u8]) {
        assert!(self.ask(call, key).is_some(), "{call:?} has failed in libtdb");
    }

    /// Stores or deletes a record.
    #[track_caller]
    pub fn set(&mut self, key: &[u8], data: Option<&[u8]>) {
        let Some(data) = data else { return drop(self.ask(Call::Delete, key)) };
        self.send(Call::Store, key, data);
        assert_eq!(self.receive().0, 0, "libtdb cannot store");
    }

    pub fn sequence(&mut self) -> i32 {
        self.send(Call::Sequence, &[], &[]);
        self.receive().0
    }

    /// Goes on with a traversal that has stopped at `first`, and returns the keys from there on.
    pub fn keys_from(&mut self, first: Option<Vec<u8>>) -> Vec<Vec<u8>> {
        iter::successors(first, |key| self.ask(Call::NextKey, key)).collect()
    }

    /// Checks the file's structure, and returns its records.
    #[track_caller]
    pub fn checked_records(&mut self) -> Records {
        self.must(Call::Check, &[]);
        let first = self.ask(Call::FirstKey, &[]);
        let keys = self.keys_from(first).into_iter();
        keys.map(|key| (key.clone(), self.ask(Call::Get, &key).unwrap())).collect()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn has_ended(&mut self) -> bool {
        self.process.try_wait().unwrap().is_some()
    }

    pub fn wait_until_stopped(&self) {
        let status = waitpid(Pid::from_raw(self.pid() as i32), Some(WaitPidFlag::WUNTRACED));
        assert!(matches!(status, Ok(WaitStatus::Stopped(..))), "{status:?}");
    }
}

impl Drop for Libtdb {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }
}
