//! Tests of `ctdbd demo`.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Command, Stdio};

use ctdb_tests::{program, run};
use ctdbd::cluster::LocalCluster;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

fn demo(temporary: &Path) -> Command {
    let mut command = Command::new(program!("ctdbd"));
    command.arg("demo").env("TMPDIR", temporary);
    command
}

fn is_empty(dir: &TempDir) -> bool {
    fs::read_dir(dir).unwrap().next().is_none()
}

#[test]
fn the_demo_plays_every_scene_and_cleans_up() {
    let [temporary, traces] = [(); 2].map(|()| TempDir::new().unwrap());
    let output = run(demo(temporary.path()).arg("--load").arg(crate::trace(traces.path()))).ok();
    for part in ["refused", "bypass", "1,000 opens and 500 byte-range", "SIGKILL", "checks passed"]
    {
        assert!(output.contains(part), "{output}");
    }
    assert!(is_empty(&temporary));
}

#[test]
fn ctrl_c_ends_the_daemons_and_removes_their_files() {
    let temporary = TempDir::new().unwrap();
    let mut process = demo(temporary.path()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut out, mut output) = (BufReader::new(process.stdout.take().unwrap()), String::new());
    out.read_line(&mut output).unwrap();
    // The demo is paused, so that it cannot end before SIGINT arrives.
    let signal = |signal| kill(Pid::from_raw(process.id() as i32), signal).unwrap();
    signal(Signal::SIGSTOP);
    let dir = fs::read_dir(&temporary).unwrap().next().unwrap().unwrap().path();
    let status = LocalCluster::open(dir).and_then(|cluster| cluster.status(0));
    signal(Signal::SIGINT);
    signal(Signal::SIGCONT);

    out.read_to_string(&mut output).unwrap();
    assert_eq!(process.wait().unwrap().code(), Some(130), "{output}");
    let status = status.unwrap();
    assert!(is_empty(&temporary) && !Path::new(&status.ltdb).exists());
    assert!(!Path::new(&format!("/proc/{}", status.pid)).exists());
}

#[test]
fn a_bad_trace_is_explained_before_anything_starts() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("trace");
    let refused = |why| {
        let ran = run(demo(dir.path()).arg("--load").arg(&path));
        assert_eq!(ran.out, "");
        ran.fails(1, why);
    };
    refused("the package dbench");
    for (contents, why) in [
        (&b"Dear reader,\n"[..], "it has no NTCreateX"),
        (b"\nClose 4 NT_STATUS_OK\n", "line 2: handle 4 is not open"),
        (b"\x7fELF\xff", "line 1: byte 0xff is not UTF-8"),
    ] {
        fs::write(&path, contents).unwrap();
        refused(why);
    }
}
