//! Tests of `ctdb node`.

use std::fs;
use std::net::{SocketAddr, UdpSocket};

use ctdb_tests::{RunResult, Shell, TestCluster, cluster, ctdb, program, run};

fn node(cluster: &TestCluster, via: usize, arguments: &[&str]) -> RunResult {
    run(ctdb!("--socket", cluster.socket(via), "node").args(arguments))
}

fn address(cluster: &TestCluster, node: usize) -> String {
    cluster.status(node).unwrap().nodes[node].address.clone()
}

/// Another port on the loopback address that this node has to itself.
fn new_address(cluster: &TestCluster, node: usize) -> String {
    let old: SocketAddr = address(cluster, node).parse().unwrap();
    UdpSocket::bind((old.ip(), 0)).unwrap().local_addr().unwrap().to_string()
}

fn map(cluster: &TestCluster) -> String {
    fs::read_to_string(cluster.vnnmap()).unwrap()
}

#[test]
fn a_removed_node_hands_its_records_over_and_can_be_added_again() {
    let mut cluster = cluster!(3);
    fs::write(cluster.vnnmap(), map(&cluster).replace("\nnode 1", "\n# rack B\nnode 1")).unwrap();
    let address = address(&cluster, 2);
    assert_eq!(Shell::start(ctdb!(), cluster.socket(2)).ask("put db key value"), "ok");

    node(&cluster, 0, &["remove", "2"]).ok();
    assert_eq!(cluster.status(0).unwrap().nodes.len(), 2);
    assert!(cluster.wait_exit(2).unwrap().unwrap().success());
    assert_eq!(Shell::start(ctdb!(), cluster.socket(1)).ask("get db key"), "ok value");
    run(ctdb!("--socket", cluster.socket(2), "status")).fails(3, "unless its node was removed");
    run(ctdb!("node", "dead", "2", "--map", cluster.vnnmap())).fails(6, "no node 2");

    assert!(node(&cluster, 1, &["add", "2", &address]).ok().contains("daemon is not running"));
    cluster.up().unwrap();
    assert_eq!(node(&cluster, 1, &["add", "2", &address, "--json"]).json()["serving"], true);
    assert!(map(&cluster).contains("# rack B\nnode 1"));
}

#[test]
fn a_dead_node_can_be_removed_and_so_can_the_one_that_is_asked() {
    let mut cluster = cluster!(3);
    cluster.kill(2).unwrap();
    node(&cluster, 0, &["remove", "2"]).ok();
    node(&cluster, 0, &["remove", "0"]).ok();
    cluster.wait_serving(&[1]).unwrap();
    assert_eq!(cluster.status(1).unwrap().nodes.len(), 1);
    node(&cluster, 1, &["remove", "1"]).fails(2, "the only one");
}

#[test]
fn a_running_node_moves_to_another_address() {
    let cluster = cluster!(2);
    let new = new_address(&cluster, 1);
    assert_eq!(Shell::start(ctdb!(), cluster.socket(1)).ask("put db key value"), "ok");
    assert_eq!(node(&cluster, 0, &["move", "1", &new, "--json"]).json()["serving"], true);
    cluster.wait_serving(&[0, 1]).unwrap();
    assert_eq!(address(&cluster, 1), new);
    assert_eq!(Shell::start(ctdb!(), cluster.socket(0)).ask("get db key"), "ok value");
}

#[test]
fn a_node_that_cannot_have_its_new_address_says_so() {
    let cluster = cluster!(1);
    let taken = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    node(&cluster, 0, &["move", "0", &taken.local_addr().unwrap().to_string()]).ok();
    let trouble = || cluster.status(0).unwrap().trouble;
    ctdb_tests::eventually(ctdb_tests::DEADLINE, || {
        trouble().is_some_and(|it| it.contains("stays on"))
    });
    drop(taken);
    ctdb_tests::eventually(ctdb_tests::DEADLINE, || trouble().is_none());
}

#[test]
fn a_change_that_is_refused_leaves_the_nodes_as_they_were() {
    let mut cluster = cluster!(2);
    let (taken, free) = (address(&cluster, 1), new_address(&cluster, 1));
    cluster.stop(1).unwrap();
    cluster.wait_serving(&[0]).unwrap();
    node(&cluster, 0, &["add", "2", &taken]).fails(2, "node 1 is at");
    node(&cluster, 0, &["add", "1", &free]).fails(2, "ctdb node move");
    node(&cluster, 0, &["add", "64", &free]).fails(2, "from 0 to 63");
    node(&cluster, 0, &["move", "5", &free]).fails(6, "no node 5");
    node(&cluster, 0, &["remove", "5"]).fails(6, "no node 5");
    node(&cluster, 0, &["remove", "0"]).fails(3, "nothing was changed");
    let reloaded = run(ctdb!("--socket", cluster.socket(0), "reload", "--json")).json();
    assert_eq!(reloaded["changed"], false);

    let broken = map(&cluster).replace("\nnode 1", "\nnode one");
    fs::write(cluster.vnnmap(), &broken).unwrap();
    node(&cluster, 0, &["add", "2", &free]).fails(1, "line ");
    run(ctdb!("--socket", cluster.socket(0), "reload")).fails(3, "line ");
    assert_eq!(map(&cluster), broken);
}

#[test]
fn the_map_of_a_stopped_cluster_can_be_edited() {
    let mut cluster = TestCluster::create(2, program!("ctdbd"), |_| ());
    run(ctdb!("node", "remove", "1", "--map", cluster.vnnmap())).ok();
    cluster.start(0).unwrap();
    cluster.wait_serving(&[0]).unwrap();
    assert_eq!(cluster.status(0).unwrap().nodes.len(), 1);
}
