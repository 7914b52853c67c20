//! Tests of `ctdb top`.

use std::fs::File;
use std::io::{Read, Write};

use ctdb_tests::{DEADLINE, cluster, eventually};
use libctdb::Client;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::pty::{Winsize, openpty};
use nix::sys::signal::Signal;
use nix::sys::termios::tcgetattr;

use crate::{Background, ask, attach, tool, under_load};

#[test]
fn top_finds_the_hot_keys_of_the_daemon_and_of_the_bypass() {
    let cluster = cluster!(2);
    let bypassing = attach(&cluster, 1, "db");
    let asking = Client::builder().socket(cluster.socket(1)).bypass(false).connect().unwrap();
    let asking = asking.attach("db").unwrap();
    let step = || {
        (0..9).for_each(|_| bypassing.store(b"changed", b"").unwrap());
        asking.fetch(b"read\x1b").unwrap();
    };
    under_load(step, || {
        eventually(DEADLINE, || {
            let frame = ask(&cluster, 0, "top -c 1 -i 0.2 --json").json();
            let keys = frame["hot_keys"].as_array().unwrap();
            let has = |key: &str, rate| {
                keys.iter().any(|it| it["key"] == key && it[rate].as_f64() > Some(0.0))
            };
            let share = frame["nodes"][1]["bypass_share"].as_f64().unwrap_or(0.0);
            let timed = frame["total"]["p99_ns"].is_u64();
            has("changed", "changes_per_s")
                && has("read\x1b", "requests_per_s")
                && (0.85..0.95).contains(&share)
                && timed
        });
        eventually(DEADLINE, || {
            ask(&cluster, 0, "top -c 1 -i 0.1").ok().contains(r#"db "read\x1b""#)
        });
    });
}

#[test]
fn top_gives_the_terminal_back_however_it_ends() {
    let cluster = cluster!(1);
    for signal in [None, Some(Signal::SIGINT), Some(Signal::SIGTERM)] {
        let pty =
            openpty(&Winsize { ws_row: 10, ws_col: 40, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let (mut terminal, settings) = (File::from(pty.master), tcgetattr(&pty.slave).unwrap());
        let mut top = tool(&cluster, 0, "top");
        top.stdin(pty.slave.try_clone().unwrap()).stdout(pty.slave.try_clone().unwrap());
        let mut top = Background::start(top.env("TERM", "xterm"));

        let await_text = |mut terminal: &File, text| {
            let mut shown = Vec::new();
            eventually(DEADLINE, || {
                terminal.read_to_end(&mut shown).ok();
                String::from_utf8_lossy(&shown).contains(text)
            });
        };
        await_text(&terminal, "OPS/S");
        assert_ne!(tcgetattr(&pty.slave).unwrap().local_flags, settings.local_flags);
        match signal {
            Some(signal) => top.signal(signal),
            None => terminal.write_all(b"q").unwrap(),
        }
        await_text(&terminal, "\x1b[?25h\x1b[?1049l");
        top.finish().ok();
        assert_eq!(tcgetattr(&pty.slave).unwrap().local_flags, settings.local_flags);
    }
}
