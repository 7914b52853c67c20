//! Tests of `ctdb run`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use ctdb_tests::{DEADLINE, TestCluster, cluster, eventually, run};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Background, ask, attach, tool};

/// Prints the pid of a grandchild that has left its parent and ignores SIGTERM, and waits for input.
const STUBBORN: &str = "trap 'exit 42' USR1; (trap '' TERM; sleep 120 2>&- & echo $!); read line";
/// Prints its own pid, and waits for input.
const PLAIN: &str = "trap 'exit 42' USR1; echo $$; read line; true";

/// A `ctdb run` whose script has started.
struct Holder {
    /// The `ctdb run` process that the user started.
    run: Background,
    /// The pid that the script has printed.
    pid: u32,
}

impl Holder {
    fn start(cluster: &TestCluster, node: usize, options: &str, script: &str) -> Self {
        let mut command = tool(cluster, node, &format!("run {options} -- sh -c"));
        command.arg(script).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let (mut run, mut pid) = (Background::start(&mut command), String::new());
        BufReader::new(run.0.stdout.take().unwrap()).read_line(&mut pid).unwrap();
        let pid = pid.trim().parse().unwrap_or_else(|_| panic!("{:?}", run.finish()));
        Self { run, pid }
    }

    fn script_runs(&self) -> bool {
        Path::new(&format!("/proc/{}", self.pid)).exists()
    }

    #[track_caller]
    fn release(mut self) {
        drop(self.run.0.stdin.take());
        self.run.finish().ok();
    }

    #[track_caller]
    fn assert_stopped(mut self, code: i32, why: &str) {
        self.run.finish().fails(code, why);
        assert!(!self.script_runs());
    }
}

#[test]
fn the_status_is_the_commands_and_the_lock_is_free_afterwards() {
    let cluster = cluster!(1);
    let sh = |script| run(tool(&cluster, 0, "run -n db key -- sh -c").arg(script));
    assert_eq!(sh("echo out$CTDB_RUN_FRONT").ok(), "out\n");
    assert_eq!([sh("exit 9").code, sh("kill -TERM $$").code], [Some(9), Some(143)]);
    ask(&cluster, 0, "run -n db key -- /no/such/program").fails(127, "/no/such/program");
    ask(&cluster, 0, "run -n db key -- /").fails(126, "cannot run");
    ask(&cluster, 0, "run -w soon db key -- true").fails(2, "seconds");
}

#[test]
fn commands_on_different_nodes_take_turns() {
    let cluster = cluster!(3);
    let counter = cluster.dir().join("counter");
    fs::write(&counter, "0").unwrap();
    let script = r#"n=$(cat "$0"); sleep 0.01; echo $((n + 1)) > "$0""#;
    let start = |n: usize| {
        Background::start(tool(&cluster, n % 3, "run db key -- sh -c").arg(script).arg(&counter))
    };
    Vec::from_iter((0..12).map(start)).iter_mut().for_each(|it| drop(it.finish().ok()));
    assert_eq!(fs::read_to_string(&counter).unwrap(), "12\n");
}

#[test]
fn a_shared_lock_admits_only_other_shared_ones() {
    let cluster = cluster!(2);
    let holder = Holder::start(&cluster, 0, "--shared db key", PLAIN);
    ask(&cluster, 1, "run -sn db key -- true").ok();
    ask(&cluster, 1, "run --no-wait db key -- true").fails(7, "on node 0");
    ask(&cluster, 1, "run --timeout 0.05 -E 75 db key -- true").fails(75, "is taken");
    holder.release();

    let holder = Holder::start(&cluster, 0, "-n db key", PLAIN);
    ask(&cluster, 1, "run -sn db key -- true").fails(7, "is taken");
    holder.release();
}

#[test]
fn a_signal_ends_a_wait_and_reaches_a_command() {
    let cluster = cluster!(1);
    let mut holder = Holder::start(&cluster, 0, "db key", PLAIN);
    let mut waiter = Background::start(&mut tool(&cluster, 0, "run db key -- true"));
    eventually(DEADLINE, || ask(&cluster, 0, "locate db key --json").ok().contains("append"));
    waiter.signal(Signal::SIGTERM);
    assert_eq!(waiter.finish().code, Some(143));
    holder.run.signal(Signal::SIGUSR1);
    assert_eq!(holder.run.finish().code, Some(42));
}

#[test]
fn the_command_is_stopped_when_its_record_goes() {
    let cluster = cluster!(2);
    for command in ["delete db key", "put db key value", "wipe db"] {
        let holder = Holder::start(&cluster, 0, "-k 0.1 db key", STUBBORN);
        ask(&cluster, 1, command).ok();
        holder.assert_stopped(8, "deleted or replaced");
    }
}

#[test]
fn the_command_is_stopped_when_its_daemon_dies_leaves_or_freezes() {
    let cluster = cluster!(4);
    for (node, signal) in [(1, Signal::SIGTERM), (2, Signal::SIGKILL), (3, Signal::SIGSTOP)] {
        let holder = Holder::start(&cluster, node, "-k 0.1 db key", STUBBORN);
        cluster.signal(node, signal).unwrap();
        holder.assert_stopped(8, "the lock is lost");
    }
}

#[test]
fn a_killed_run_keeps_the_lock_until_its_command_is_gone() {
    let cluster = cluster!(1);
    let mut holder = Holder::start(&cluster, 0, "-k 0.3 db key", STUBBORN);
    holder.run.signal(Signal::SIGKILL);
    ask(&cluster, 0, &format!("run db key -- test ! -e /proc/{}", holder.pid)).ok();
}

#[test]
fn the_command_is_stopped_when_the_process_that_holds_the_lock_is_killed() {
    let cluster = cluster!(1);
    let holder = Holder::start(&cluster, 0, "db key", STUBBORN);
    let lock_holder = ask(&cluster, 0, "locate db key --json").json()["pieces"][0]["pid"].as_i64();
    kill(Pid::from_raw(lock_holder.unwrap() as i32), Signal::SIGKILL).unwrap();
    holder.assert_stopped(137, "");
}

#[test]
fn another_nodes_silence_stops_only_a_strict_command() {
    let cluster = cluster!(3);
    let lenient = Holder::start(&cluster, 0, "db one", PLAIN);
    let strict = Holder::start(&cluster, 0, "--strict db two", STUBBORN);
    cluster.signal(2, ctdbd::cluster::Signal::SIGSTOP).unwrap();
    strict.assert_stopped(8, "lease");
    cluster.wait_serving(&[0, 1]).unwrap();
    ask(&cluster, 1, "run -n db one -- true").fails(7, "on node 0");
    lenient.release();
}

#[test]
fn the_command_is_stopped_when_its_node_has_no_lease_for_too_long() {
    let mut cluster = cluster!(2);
    let holder = Holder::start(&cluster, 0, "--patience 0.2 db key", PLAIN);
    fs::rename(cluster.dir().join("vnnmap.d"), cluster.dir().join("away")).unwrap();
    cluster.kill(1).unwrap();
    holder.assert_stopped(8, "no lease for");
}

#[test]
fn the_lock_is_free_only_when_all_that_a_signalled_command_started_is_gone() {
    let cluster = cluster!(1);
    let handles_it = format!("trap 'exit 3' TERM; {STUBBORN}");
    for (script, signal, code) in [
        (STUBBORN, Signal::SIGTERM, 143),
        (STUBBORN, Signal::SIGALRM, 142),
        (&handles_it, Signal::SIGTERM, 3),
    ] {
        let mut holder = Holder::start(&cluster, 0, "-k 0.2 db key", script);
        holder.run.signal(signal);
        ask(&cluster, 0, &format!("run db key -- test ! -e /proc/{}", holder.pid)).ok();
        holder.assert_stopped(code, "");
    }
}

#[test]
fn a_standby_waits_through_an_outage_of_its_daemon() {
    let mut cluster = cluster!(2);
    let holder = Holder::start(&cluster, 0, "db key", PLAIN);
    let mut standby = tool(&cluster, 1, "run db key -- true");
    let mut standby = Background::start(standby.stderr(Stdio::piped()));
    eventually(DEADLINE, || ask(&cluster, 0, "locate db key --json").ok().contains("append"));
    cluster.stop(1).unwrap();
    let mut warning = String::new();
    BufReader::new(standby.0.stderr.as_mut().unwrap()).read_line(&mut warning).unwrap();
    assert!(warning.contains("still waiting"), "{warning}");
    cluster.up().unwrap();
    holder.release();
    standby.finish().ok();
}

#[test]
fn a_bounded_wait_ends_without_the_daemons_answer() {
    let cluster = cluster!(1);
    cluster.signal(0, Signal::SIGSTOP).unwrap();
    let start = |limit| {
        Background::start(
            tool(&cluster, 0, &format!("run {limit} db key -- true")).stderr(Stdio::piped()),
        )
    };
    for mut waiter in ["--no-wait", "--timeout 1"].map(start) {
        waiter.finish().fails(3, "the command was not run");
    }
}

#[test]
fn a_signal_that_is_ignored_costs_the_command_nothing() {
    let cluster = cluster!(1);
    let mut nohup = std::process::Command::new("nohup");
    nohup.arg(ctdb_tests::program!("ctdb")).env("CTDB_SOCKET", cluster.socket(0));
    let script = "kill -HUP $PPID; sleep 120 >&- 2>&- & echo $!";
    let pid = run(nohup.args(["run", "db", "key", "--", "sh", "-c", script])).ok();
    kill(Pid::from_raw(pid.trim().parse().unwrap()), Signal::SIGKILL).unwrap();
}

/// Waits until the lock's line has this many holders and waiters.
fn await_line(cluster: &TestCluster, length: usize) {
    let records = attach(cluster, 0, "db").lock_records().unwrap();
    eventually(DEADLINE, || records.fetch(b"key").unwrap().pieces().len() == length);
}

#[test]
fn a_fair_writer_keeps_later_readers_out_and_every_kind_of_run_gets_a_growing_token() {
    let cluster = cluster!(2);
    let reader = Holder::start(&cluster, 0, "--shared --value here db key", PLAIN);
    let shown = ask(&cluster, 1, "holders db key --json").json()["holders"][0].clone();
    assert_eq!((&shown["value"], &shown["shared"]), (&"here".into(), &true.into()));
    let mut writer = Background::start(&mut tool(&cluster, 1, "run --fair db key -- true"));
    await_line(&cluster, 2);
    for options in ["-sn", "-sn --fair"] {
        ask(&cluster, 0, &format!("run {options} db key -- true")).fails(7, "is taken");
    }
    reader.release();
    writer.finish().ok();
    ask(&cluster, 1, "holders db key").fails(6, "nobody holds");

    let tokens = ["--fair", "-n", "--ttl 9", "-s"].map(|options| {
        let printed = ask(&cluster, 1, &format!("run {options} db key -- printenv CTDB_TOKEN"));
        printed.ok().trim().parse::<u64>().unwrap()
    });
    assert!(shown["token"].as_u64() < Some(tokens[0]) && tokens.is_sorted_by(|a, b| a < b));
    ask(&cluster, 0, "run --ttl 0 db key -- true").fails(2, "at least 100ms");
}

#[test]
fn a_lock_with_a_time_to_live_lasts_until_its_run_is_stopped() {
    let cluster = cluster!(1);
    let holder = Holder::start(&cluster, 0, "--ttl 1.5 -k 0.1 db key", STUBBORN);
    ask(&cluster, 0, "run --timeout 2 db key -- true").fails(7, "is taken");
    let pid = ask(&cluster, 0, "holders db key --json").json()["holders"][0]["pid"].as_i64();
    let pid = Pid::from_raw(pid.unwrap() as i32);
    kill(pid, Signal::SIGSTOP).unwrap();
    let rival = ask(&cluster, 0, "run --timeout 50 db key -- true");
    kill(pid, Signal::SIGCONT).unwrap();
    rival.ok();
    holder.assert_stopped(8, "not renewed");
}

#[test]
fn a_run_holds_several_keys_or_none_and_renews_each() {
    let cluster = cluster!(2);
    let holder = Holder::start(&cluster, 0, "--ttl 1.5 db zebra key", PLAIN);
    ask(&cluster, 1, "run -n db apple zebra -- true").fails(7, "apple or zebra");
    ask(&cluster, 1, "holders db apple").fails(6, "nobody holds");
    ask(&cluster, 1, "run --timeout 2 db zebra -- true").fails(7, "is taken");
    ask(&cluster, 1, "run -n db key -- true").fails(7, "is taken");
    (0..9).for_each(|n| drop(ask(&cluster, 1, &format!("put db:locks stray{n} x")).ok()));
    ask(&cluster, 1, "wipe db:locks")
        .fails(2, "after 9 records: the record is a lock that is held");
    holder.release();

    let printed = ask(&cluster, 1, "run db zebra apple zebra -- printenv CTDB_TOKEN CTDB_TOKENS");
    let printed = printed.ok();
    let tokens = Vec::from_iter(printed.split_whitespace());
    assert!(matches!(tokens[..], [first, a, b, c] if first == a && a != b && a == c), "{printed}");
}

#[test]
fn a_plain_run_on_a_persistent_database_takes_the_fair_lock() {
    let cluster = cluster!(1);
    ask(&cluster, 0, "db create db --persistent").ok();
    let holder = Holder::start(&cluster, 0, "db key", PLAIN);
    ask(&cluster, 0, "run -n db key -- true").fails(7, "is taken");
    holder.release();
}
