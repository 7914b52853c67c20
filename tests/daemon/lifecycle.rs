//! How a daemon starts, stops, and rejoins after it was excluded.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Stdio;

use ctdb_protocol::message::Body;
use ctdb_tests::{Child, DEADLINE, RawClient, as_child, cluster, eventually, program};
use ctdbd::admin::{Request, Stats};
use ctdbd::cluster::{LocalCluster, Signal};
use nix::fcntl::{FcntlArg, fcntl};

use crate::{command, daemon_in_shell, stopped_cluster};

#[test]
fn sigterm_hands_the_records_over_and_leaves_no_files() {
    let mut cluster = cluster!(2, |config| config.migrate_after = 0);
    let ltdb = cluster.status(0).unwrap().ltdb;
    let mut writer = RawClient::connect(cluster.socket(0));
    (0..100).for_each(|n| writer.store(&n.to_string(), n.to_string()));

    cluster.stop(0).unwrap();
    assert!(!Path::new(&ltdb).parent().unwrap().exists());
    assert!(!cluster.socket(0).exists() && !cluster.config(0).pid_file.exists());
    let mut reader = RawClient::connect(cluster.socket(1));
    (0..100).for_each(|n| assert_eq!(reader.fetch(&n.to_string()).unwrap(), n.to_string()));
    cluster.stop(1).unwrap();
}

#[test]
fn a_second_signal_stops_the_daemon_without_a_handover() {
    let mut cluster = cluster!(2);
    for signal in [Signal::SIGSTOP, Signal::SIGTERM, Signal::SIGINT, Signal::SIGCONT] {
        cluster.signal(0, signal).unwrap();
    }
    assert!(cluster.wait_exit(0).unwrap().unwrap().success());
    assert!(cluster.log(0).contains("stopping at once"));
}

#[test]
fn a_handover_that_cannot_be_made_does_not_keep_the_daemon() {
    let mut cluster = cluster!(2);
    std::fs::rename(cluster.dir().join("vnnmap.d"), cluster.dir().join("away")).unwrap();
    let error = cluster.stop(0).unwrap_err().to_string();
    assert!(error.contains("without having handed the records over"), "{error}");
}

#[test]
fn an_excluded_node_drops_its_clients_and_rejoins_with_a_new_ltdb() {
    let cluster = cluster!(3);
    let before = cluster.status(2).unwrap();
    let mut client = RawClient::connect(cluster.socket(2));
    cluster.signal(2, Signal::SIGSTOP).unwrap();
    cluster.wait_serving(&[0, 1]).unwrap();
    cluster.signal(2, Signal::SIGCONT).unwrap();

    assert_eq!(client.receive(), None);
    cluster.wait_serving(&[0, 1, 2]).unwrap();
    let after = cluster.status(2).unwrap();
    assert_eq!(after.pid, before.pid);
    assert!(Path::new(&after.ltdb).exists() && !Path::new(&before.ltdb).exists());
    assert!(after.incidents[0].message.contains("excluded"));
}

#[test]
fn a_client_is_welcomed_before_the_node_serves() {
    let mut cluster = cluster!(2);
    // Node 0 is neither there nor provably dead, so a new node 1 has to wait for it.
    cluster.signal(0, Signal::SIGSTOP).unwrap();
    cluster.kill(1).unwrap();
    cluster.start(1).unwrap();
    eventually(DEADLINE, || cluster.status(1).is_ok());
    assert!(!cluster.status(1).unwrap().serving);
}

#[test]
fn systemd_is_notified_of_readiness_liveness_and_stopping() {
    let cluster = stopped_cluster(1);
    let path = cluster.dir().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(DEADLINE)).unwrap();
    let wait_for = |state: &str| {
        eventually(DEADLINE, || {
            let mut notice = [0; 64];
            systemd.recv(&mut notice).unwrap();
            notice.starts_with(state.as_bytes())
        });
    };
    let mut command = daemon_in_shell(&cluster, 0, "export WATCHDOG_PID=$$ WATCHDOG_USEC=300000;");
    let mut daemon = command.env("NOTIFY_SOCKET", &path).stderr(Stdio::null()).spawn().unwrap();

    wait_for("READY=1");
    assert!(cluster.status(0).unwrap().serving);
    (0..2).for_each(|_| wait_for("WATCHDOG=1"));
    cluster.signal(0, Signal::SIGTERM).unwrap();
    wait_for("STOPPING=1");
    assert!(daemon.wait().unwrap().success());
}

#[test]
fn a_log_that_nobody_reads_holds_nothing_up() {
    let cluster = stopped_cluster(1);
    let (_unread, mut log) = io::pipe().unwrap();
    let capacity = fcntl(&log, FcntlArg::F_GETPIPE_SZ).unwrap();
    log.write_all(&vec![0; capacity as usize]).unwrap();
    let mut daemon = daemon_in_shell(&cluster, 0, "").stderr(log).spawn().unwrap();
    eventually(DEADLINE, || cluster.status(0).is_ok_and(|status| status.serving));

    let mut client = RawClient::connect(cluster.socket(0));
    for _ in 0..1100 {
        assert!(matches!(client.call(command(r#"{"command": "reload"}"#)), Body::Session(_)));
    }
    let stats: Stats = cluster.admin(0, &Request::Stats).unwrap();
    assert!(stats.daemon["log_lines_dropped"] > 0);
    assert!(daemon.wait().unwrap().success());
}

#[test]
fn daemons_die_with_their_parent_unless_they_are_detached() {
    if let Some(mut parent) = as_child() {
        let open = |dir| LocalCluster::open(dir).unwrap().with_program(program!("ctdbd"));
        let [mut attached, mut detached] = [parent.receive(), parent.receive()].map(open);
        attached.up().and(detached.up()).unwrap();
        detached.detach();
        parent.send("up");
        parent.receive();
        return;
    }
    let (attached, detached) = (stopped_cluster(2), stopped_cluster(1));
    let mut child = Child::spawn(attached.dir().display());
    child.send(detached.dir().display());
    assert_eq!(child.receive(), "up");
    let ltdb = attached.status(0).unwrap().ltdb;

    child.kill();
    eventually(DEADLINE, || attached.running().is_empty());
    assert!(!Path::new(&ltdb).exists());
    assert!(detached.status(0).unwrap().serving);
}
