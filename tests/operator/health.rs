//! Tests of `ping`, `stats`, and the commands that only have Samba's names.

use ctdb_tests::cluster;
use ctdbd::cluster::Signal;

use crate::ask;

#[test]
fn ping_and_stats_reach_any_member() {
    let cluster = cluster!(2);
    assert_eq!(ask(&cluster, 0, "ping --json").json()["pid"], cluster.pid(0).unwrap());
    assert_eq!(ask(&cluster, 0, "ping --json -n 1").json()["pid"], cluster.pid(1).unwrap());
    for command in ["ping -n 300", "stats -n 7", "nodestatus 0,300", "node remove 64"] {
        ask(&cluster, 0, command).fails(6, "the map has no node");
    }

    ask(&cluster, 1, "put db key value").ok();
    let stats = ask(&cluster, 0, "statistics --json --node 1").json();
    assert_eq!([&stats["core"]["client_requests"], &stats["latency"]["count"]], [1, 1]);
    assert!(ask(&cluster, 1, "stats").ok().contains("core.client_requests"));

    cluster.signal(1, Signal::SIGSTOP).unwrap();
    ask(&cluster, 0, "ping -n 1").fails(3, "node 1");
}

#[test]
fn nodestatus_succeeds_only_if_the_chosen_nodes_are_well() {
    let mut cluster = cluster!(2);
    assert_eq!(ask(&cluster, 0, "nodestatus all --json").json()["ok"], true);
    cluster.kill(1).unwrap();
    cluster.wait_serving(&[0]).unwrap();

    assert!(!ask(&cluster, 0, "nodestatus").ok().contains("absent"));
    let all = ask(&cluster, 0, "nodestatus 0,1");
    assert!(all.code == Some(3) && all.out.contains("absent"), "{all:?}");
    ask(&cluster, 0, "nodestatus 7").fails(6, "no node 7");
    ask(&cluster, 0, "nodestatus some").fails(2, "0,2");

    let addresses = cluster.status(0).unwrap().nodes.into_iter().map(|it| it.address + "\n");
    assert_eq!(ask(&cluster, 0, "listnodes").ok(), addresses.collect::<String>());
    let uptime = ask(&cluster, 0, "uptime --json").json();
    assert!(uptime["last_recovery"]["cause"].as_str().unwrap().contains("node 1"), "{uptime}");
}

#[test]
fn with_no_daemon_every_command_says_so_in_json_too() {
    let mut cluster = cluster!(1);
    cluster.down().unwrap();
    let about_nodes = ["ping", "stats", "uptime", "nodestatus", "listnodes", "getdbmap", "top"];
    let about_records = ["catdb d", "wipe d", "get d k", "put d k v", "delete d k", "locate d k"];
    for command in [&about_nodes[..], &about_records, &["run d k -- true"]].concat() {
        let ran = ask(&cluster, 0, &format!("--json {command}"));
        assert_eq!(serde_json::from_str::<serde_json::Value>(&ran.out).unwrap()["exit"], 3);
        ran.fails(3, "ctdb.sock");
    }
}
