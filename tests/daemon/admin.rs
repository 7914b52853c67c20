//! Administrative commands.

use std::fs;

use ctdb_protocol::message::{Body, Session, Status};
use ctdb_tests::{DEADLINE, RawClient, cluster, eventually};
use ctdbd::admin::{Outcome, Pong, Request, Stats};
use ctdbd::cluster::Signal;

use crate::{assert_refused, command};

#[test]
fn status_and_stats_describe_the_node() {
    let mut cluster = cluster!(3);
    cluster.kill(2).unwrap();
    let generation = cluster.wait_serving(&[0, 1]).unwrap();

    let status = cluster.status(1).unwrap();
    assert_eq!((status.node, Some(status.pid)), (1, cluster.pid(1)));
    assert_eq!((status.generation, status.master, status.trouble), (generation, Some(0), None));
    let nodes: Vec<_> = status.nodes.iter().map(|it| (&*it.state, it.vnn.is_some())).collect();
    assert_eq!(nodes, [("ok", true), ("ok", true), ("absent", false)]);
    assert!(status.last_recovery.unwrap().cause.contains('2'));

    RawClient::connect(cluster.socket(1)).store("key", "value");
    let stats: Stats = cluster.admin(1, &Request::Stats).unwrap();
    assert_eq!(stats.core["client_requests"], 1);
    assert!(stats.link["datagrams_sent"] > 0 && stats.store.values().any(|&figure| figure > 0));
}

#[test]
fn unknown_fields_are_ignored_and_unknown_commands_named() {
    let cluster = cluster!(1);
    let mut client = RawClient::connect(cluster.socket(0));
    let answer = client.call(command(r#"{"from_the_future": [1], "command": "ping"}"#));
    let Body::Session(Session::AdminReply(json)) = answer else { panic!("{answer:?}") };
    assert_eq!(Some(serde_json::from_slice::<Pong>(&json).unwrap().pid), cluster.pid(0));

    assert_refused(client.call(command(r#"{"command": "dance"}"#)), Status::INVALID, "dance");
    assert_refused(client.call(command("{")), Status::INVALID, "line 1");
}

#[test]
fn recover_is_answered_once_the_node_serves_in_a_new_generation() {
    let cluster = cluster!(3);
    for node in cluster.nodes() {
        let before = cluster.wait_serving(&[0, 1, 2]).unwrap();
        let outcome: Outcome = cluster.admin(node, &Request::Recover).unwrap();
        assert!(outcome.changed && outcome.generation > before);
        assert!(cluster.status(node).unwrap().generation >= outcome.generation);
    }
}

#[test]
fn a_reload_with_no_usable_edit_changes_nothing() {
    let cluster = cluster!(2);
    let generation = cluster.status(0).unwrap().generation;
    let outcome: Outcome = cluster.admin(1, &Request::Reload).unwrap();
    assert_eq!((outcome.changed, outcome.generation), (false, generation));

    cluster.edit_map(|map| map.replace("\nend", "\nnode 2 127.0.0.300\nend"));
    let error = cluster.admin::<Outcome>(1, &Request::Reload).unwrap_err().to_string();
    assert!(error.contains("127.0.0.300"), "{error}");
    assert_eq!(cluster.wait_serving(&[0, 1]).unwrap(), generation);
}

#[test]
fn sighup_applies_an_edit_that_removes_a_node() {
    let mut cluster = cluster!(2);
    cluster.edit_map(|map| {
        map.split_inclusive('\n').filter(|line| !line.starts_with("node 1")).collect()
    });
    cluster.signal(0, Signal::SIGHUP).unwrap();
    assert!(cluster.wait_exit(1).unwrap().unwrap().success());
    cluster.wait_serving(&[0]).unwrap();
}

#[test]
fn a_node_whose_storage_is_replaced_stops_serving() {
    let mut cluster = cluster!(1);
    let generations = cluster.dir().join("vnnmap.d");
    fs::rename(&generations, cluster.dir().join("original")).unwrap();
    fs::create_dir(&generations).unwrap();
    cluster.signal(0, Signal::SIGHUP).ok();
    assert_eq!(cluster.wait_exit(0).unwrap().unwrap().code(), Some(1));
    assert!(cluster.log(0).contains("was replaced"));
}

#[test]
fn with_the_storage_away_a_node_serves_and_says_why_it_cannot_recover() {
    let cluster = cluster!(2);
    let (generations, away) = (cluster.dir().join("vnnmap.d"), cluster.dir().join("away"));
    fs::rename(&generations, &away).unwrap();
    let error = cluster.admin::<Outcome>(0, &Request::Recover).unwrap_err().to_string();
    assert!(error.contains("vnnmap.d"), "{error}");
    assert!(cluster.status(0).unwrap().trouble.is_some());
    RawClient::connect(cluster.socket(0)).store("key", "value");

    fs::rename(&away, &generations).unwrap();
    eventually(DEADLINE, || cluster.admin::<Outcome>(0, &Request::Recover).is_ok());
    assert_eq!(cluster.status(0).unwrap().trouble, None);
}
