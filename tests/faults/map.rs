//! Accidents to the map file of a running cluster.

use std::fs;

use ctdb_tests::{DEADLINE, Incrementer, cluster, count, eventually, is_bypassed};
use ctdbd::admin::{Outcome, Request};
use ctdbd::cluster::Signal;

#[test]
fn a_deleted_map_starts_no_second_cluster_and_is_written_again() {
    let mut cluster = cluster!(2);
    cluster.client(0).store(b"key", b"value").unwrap();
    cluster.stop(1).unwrap();
    cluster.wait_serving(&[0]).unwrap();
    fs::remove_file(cluster.vnnmap()).unwrap();

    cluster.up().unwrap();
    assert_eq!(cluster.client(1).fetch(b"key").unwrap().bytes(), b"value");
    eventually(DEADLINE, || cluster.vnnmap().exists());
}

#[test]
fn an_old_map_put_back_does_not_let_an_excluded_node_serve() {
    let cluster = cluster!(3);
    let (zombie, old_map) = (cluster.client(2), fs::read_to_string(cluster.vnnmap()).unwrap());
    eventually(DEADLINE, || is_bypassed(&zombie, || zombie.store(b"key", b"old").unwrap()));
    cluster.signal(2, Signal::SIGSTOP).unwrap();
    let without = cluster.wait_serving(&[0, 1]).unwrap();
    cluster.client(0).store(b"key", b"new").unwrap();

    cluster.edit_map(|_| old_map);
    cluster.signal(2, Signal::SIGCONT).unwrap();
    assert_eq!(zombie.fetch(b"key").unwrap().bytes(), b"new");
    assert!(cluster.wait_serving(&[0, 1, 2]).unwrap() > without);
}

#[test]
fn reordered_lines_and_comments_change_no_node_s_identity() {
    let mut cluster = cluster!(3);
    let before = cluster.status(0).unwrap();
    cluster.edit_map(|map| {
        let mut lines: Vec<_> = map.lines().filter(|line| !line.starts_with('#')).collect();
        let end = lines.len() - 1;
        lines[1..end].reverse();
        lines.join("\n# node 7 is on order\n")
    });
    assert!(!cluster.admin::<Outcome>(1, &Request::Reload).unwrap().changed);
    assert_eq!(cluster.status(0).unwrap().nodes, before.nodes);

    cluster.stop(0).and_then(|()| cluster.up()).unwrap();
    for node in cluster.nodes() {
        let status = cluster.status(node).unwrap();
        assert_eq!(usize::from(status.node), node);
        assert!(
            status.nodes.iter().map(|it| &it.address).eq(before.nodes.iter().map(|it| &it.address))
        );
    }
    assert!(fs::read_to_string(cluster.vnnmap()).unwrap().contains("on order"));
}

#[test]
fn a_half_written_or_broken_map_disturbs_nothing() {
    let mut cluster = cluster!(3);
    let (generation, db) = (cluster.recover(0), cluster.client(1));
    let load = Incrementer::start(&db, b"counter");
    let whole = fs::read_to_string(cluster.vnnmap()).unwrap();
    let halves = (0..whole.trim_end().len()).map(|length| whole.as_bytes()[..length].to_vec());
    let twice = whole.replace("node 1 ", "node 0 ").into_bytes();
    let broken = [twice, vec![0; 4096], vec![b'#'; 2 << 20], (0..=255).collect()];

    for text in halves.chain(broken) {
        fs::write(cluster.vnnmap(), &text).unwrap();
        let error = cluster.admin::<Outcome>(0, &Request::Reload).unwrap_err().to_string();
        assert!(error.contains("vnnmap"), "{error}");
    }
    assert_eq!(cluster.wait_serving(&[0, 1, 2]).unwrap(), generation);

    let left = fs::read(cluster.vnnmap()).unwrap();
    cluster.stop(2).and_then(|()| cluster.up()).unwrap();
    load.await_progress();
    assert_eq!(load.finish(), count(&cluster.client(2).fetch(b"counter").unwrap()));
    assert_eq!(fs::read(cluster.vnnmap()).unwrap(), left);
}
