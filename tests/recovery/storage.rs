//! Shared storage that fails, or is not shared.

use std::fs;
use std::net::UdpSocket;

use ctdb_tests::{DEADLINE, Shim, TestCluster, cluster, eventually, program};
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
