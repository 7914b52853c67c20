//! Shared storage that fails, or is not shared.

use std::fs;
use std::net::UdpSocket;

use ctdb_tests::{DEADLINE, Shim, TestCluster, cluster, ctdb, eventually, program, run};
use ctdbd::cluster::Signal;

use crate::{assert_all, fill};

/// Checks that the cluster serves during a storage fault, and stops serving once it needs a recovery.
///
/// The status must describe the fault with the text `symptom`.
fn serve_and_then_lose_node_2(cluster: &TestCluster, symptom: &str) {
    let complains = || cluster.status(0).unwrap().trouble.is_some_and(|it| it.contains(symptom));
    cluster.signal(0, Signal::SIGHUP).unwrap();
    eventually(DEADLINE, complains);
    fill(&cluster.client(1), 0..50, b"value");
    assert_all(&cluster.client(2), 0..50, Some(b"value"));

    cluster.signal(2, Signal::SIGKILL).unwrap();
    eventually(DEADLINE, || [0, 1].iter().all(|&node| !cluster.status(node).unwrap().serving));
    eventually(DEADLINE, complains);
}

/// Checks that the cluster recovers after a storage fault, during which `with_fault` runs a closure.
fn survive_fault(symptom: &str, with_fault: impl FnOnce(&TestCluster, &dyn Fn())) {
    let cluster = cluster!(3);
    // This edit gives the reload something to publish. The socket reserves the new node's port.
    let absent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let line = format!("\nnode 3 {}\nend", absent.local_addr().unwrap());
    cluster.edit_map(|map| map.replace("\nend", &line));
    with_fault(&cluster, &|| serve_and_then_lose_node_2(&cluster, symptom));
    cluster.wait_serving(&[0, 1]).unwrap();
    assert_all(&cluster.client(0), 0..50, Some(b"value"));
    eventually(DEADLINE, || cluster.status(0).unwrap().trouble.is_none());
}

#[test]
fn missing_storage_delays_only_a_recovery() {
    survive_fault("is mounted", |cluster, work| cluster.without_storage(work));
}

#[test]
fn read_only_storage_delays_only_a_recovery() {
    let Some(shim) = Shim::load() else { return };
    survive_fault("writable mount", |_, work| shim.with("read-only", work));
}

#[test]
fn hung_storage_delays_only_a_recovery() {
    let Some(shim) = Shim::load() else { return };
    survive_fault("storage", |_, work| shim.with("hung", work));
}

#[test]
fn a_node_with_a_map_of_its_own_says_so_and_stops() {
    let mut cluster = TestCluster::create(3, program!("ctdbd"), |config| {
        if config.node.get() == 1 {
            config.vnnmap.set_file_name("copy");
        }
    });
    fs::copy(cluster.vnnmap(), &cluster.config(1).vnnmap).unwrap();
    cluster.start(0).and_then(|()| cluster.start(2)).unwrap();
    cluster.wait_serving(&[0, 2]).unwrap();
    fill(&cluster.client(0), 0..50, b"value");

    cluster.start(1).unwrap();
    assert_eq!(cluster.wait_exit(1).unwrap().unwrap().code(), Some(1));
    assert!(cluster.log(1).contains("the two maps are separate files"));
    cluster.wait_serving(&[0, 2]).unwrap();
    assert_all(&cluster.client(2), 0..50, Some(b"value"));
}

#[test]
fn a_dead_host_s_delegation_on_the_map_file_delays_no_recovery() {
    let Some(shim) = Shim::load() else { return };
    let mut cluster = cluster!(2);
    let names = |generation| {
        let map = fs::read_to_string(cluster.vnnmap()).unwrap();
        map.contains(&format!("generation {generation} "))
    };
    let generation = shim.with("delegated", || {
        cluster.signal(1, Signal::SIGKILL).unwrap();
        cluster.wait_serving(&[0]).unwrap();
        let generation = cluster.recover(0);
        assert!(!names(generation));
        generation
    });
    eventually(DEADLINE, || names(generation));
    cluster.revive(1, Signal::SIGKILL);
}

/// Makes it look as if `node` ran on another machine, and the file server had dropped its lock.
fn lose_lock(cluster: &TestCluster, node: usize) {
    let path = cluster.vnnmap().with_extension("d").join(format!("node-{node}"));
    let holder = fs::read_to_string(&path).unwrap();
    fs::remove_file(&path).unwrap();
    fs::write(path, holder.replace(" on ", " on other-").replace("boot ", "boot f")).unwrap();
}

#[test]
fn a_silent_member_whose_lock_is_lost_is_replaced_only_after_a_challenge() {
    let mut cluster = cluster!(2);
    cluster.stop(1).unwrap();
    cluster.wait_serving(&[0]).unwrap();
    let zombie = cluster.client(0);
    fill(&zombie, 0..1, b"old");
    cluster.signal(0, Signal::SIGSTOP).unwrap();
    lose_lock(&cluster, 0);

    cluster.start(1).and_then(|()| cluster.wait_serving(&[1])).unwrap();
    assert!(cluster.log(1).contains("the cluster started without an answer from node 0"));
    fill(&cluster.client(1), 0..1, b"new");
    cluster.signal(0, Signal::SIGCONT).unwrap();
    assert_all(&zombie, 0..1, Some(b"new"));
    cluster.wait_serving(&[0, 1]).unwrap();
}

#[test]
fn an_administrator_s_word_starts_a_cluster_whose_last_member_left_no_trace() {
    let mut cluster = cluster!(2);
    cluster.stop(1).and_then(|()| cluster.wait_serving(&[0])).unwrap();
    let map = cluster.vnnmap().to_owned();
    let declare = || run(ctdb!("node", "dead", "0", "--map", map));
    assert!(declare().err.contains("in use by node 0"));
    cluster.kill(0).unwrap();
    fs::write(map.with_extension("d").join("node-0"), "pid 1 on other\n").unwrap();

    cluster.start(1).unwrap();
    cluster.wait_log(1, "ctdb node dead");
    declare().ok();
    cluster.wait_serving(&[1]).unwrap();
}
