//! Tests of `ctdb status` and `ctdb recover`.

use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use ctdb_tests::{DEADLINE, TestCluster, cluster, ctdb, eventually, program, run};
use ctdbd::cluster::Signal;

#[test]
fn status_shows_the_recovery_that_was_forced() {
    let cluster = cluster!(2);
    let status = || run(ctdb!("status", "--json").env("CTDB_SOCKET", cluster.socket(1))).json();
    let before = status();
    let recovered = run(ctdb!("--json", "recover", "--socket", cluster.socket(1))).json();
    assert!(recovered["generation"].as_u64() > before["generation"].as_u64());
    let after = status();
    assert!(after["generation"].as_u64() >= recovered["generation"].as_u64());
    assert!(after["nodes"][0]["vnn"].as_u64() > before["nodes"][1]["vnn"].as_u64());

    let text = run(ctdb!("--socket", cluster.socket(1), "status")).ok();
    for part in ["Node 1 is serving", "master", "this node", "an administrator asked"] {
        assert!(text.contains(part), "{text}");
    }
}

#[test]
fn status_fails_without_hanging_if_the_daemon_is_stopped_or_gone() {
    let mut cluster = cluster!(1);
    cluster.signal(0, Signal::SIGSTOP).unwrap();
    run(ctdb!("--socket", cluster.socket(0), "status")).fails(3, "does not answer");
    cluster.kill(0).unwrap();
    let ran = run(ctdb!("--socket", cluster.socket(0), "status", "--json"));
    assert_eq!(serde_json::from_str::<serde_json::Value>(&ran.out).unwrap()["exit"], 3);
    ran.fails(3, "cannot connect");
}

#[test]
fn status_fails_and_names_the_trouble_if_the_node_does_not_serve() {
    let mut cluster = TestCluster::create(2, program!("ctdbd"), |config| {
        config.key_file.set_file_name(format!("key{}", config.node));
    });
    for node in [0, 1] {
        let (map, key) =
            (cluster.dir().join(format!("unused{node}")), &cluster.config(node).key_file);
        run(ctdb!("init", map, "127.0.0.1", "--key-file", key)).ok();
    }
    cluster.start(0).unwrap();
    cluster.wait_serving(&[0]).unwrap();
    cluster.start(1).unwrap();
    eventually(DEADLINE, || {
        let ran = run(ctdb!("--socket", cluster.socket(1), "status"));
        assert_eq!(ran.code, Some(3), "{ran:?}");
        ran.out.lines().any(|line| line.starts_with("Trouble:") && line.contains("key"))
    });
}

#[test]
fn a_closed_output_ends_the_tool_quietly() {
    let cluster = cluster!(1);
    let (unread, _other_end) = UnixStream::pair().unwrap();
    unread.shutdown(Shutdown::Write).unwrap();
    let ended = ctdb!("--socket", cluster.socket(0), "status")
        .stdout(OwnedFd::from(unread))
        .stderr(Stdio::piped())
        .output()
        .unwrap();
    assert!(ended.status.code() == Some(141) && ended.stderr.is_empty(), "{ended:?}");
}
