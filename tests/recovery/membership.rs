//! Nodes that come and go by plan.

use ctdb_tests::{Incrementer, TestCluster, cluster, count, increment, program};
use ctdbd::admin::{Outcome, Request};

use crate::{assert_all, fill};

fn remove(cluster: &mut TestCluster, node: usize) {
    let line = format!("node {node} ");
    cluster.edit_map(|map| map.split_inclusive('\n').filter(|it| !it.starts_with(&line)).collect());
    assert!(cluster.admin::<Outcome>(1, &Request::Reload).unwrap().changed);
    assert!(cluster.wait_exit(node).unwrap().unwrap().success());
}

#[test]
fn counters_stay_exact_while_nodes_are_added_and_removed() {
    // At first the counter stays with the node that is removed, and then it moves all the time.
    for migrate_after in [1_000_000, 0] {
        let mut cluster = cluster!(3, |config| config.migrate_after = migrate_after);
        increment(&cluster.client(0), b"counter").unwrap();
        let start = |cluster: &TestCluster, at| Incrementer::start(&cluster.client(at), b"counter");
        let (mut loads, mut total) = (vec![start(&cluster, 1), start(&cluster, 2)], 1);
        for leaver in [0, 3, 4] {
            let newcomer = cluster.add_node().unwrap();
            loads.push(start(&cluster, newcomer));
            loads.iter().for_each(Incrementer::await_progress);
            total += loads.pop().unwrap().finish();
            remove(&mut cluster, leaver);
            loads.iter().for_each(Incrementer::await_progress);
        }
        total += loads.into_iter().map(Incrementer::finish).sum::<u64>();
        cluster.wait_serving(&[1, 2, 5]).unwrap();
        assert_eq!(count(&cluster.client(5).fetch(b"counter").unwrap()), total);
    }
}

#[test]
fn a_rolling_restart_loses_no_value_and_undoes_no_delete() {
    let mut cluster = cluster!(3, |config| config.migrate_after = 0);
    let clients = [0, 1, 2].map(|node| cluster.client(node));
    fill(&clients[1], 0..20, b"never touched again");
    for (round, node) in [0, 1, 2, 0].into_iter().enumerate() {
        let (leaver, stayer) = (&clients[node], &clients[(node + 1) % 3]);
        fill(stayer, 20..60, b"older");
        fill(leaver, 20..40, &[round as u8]);
        (40..60u32).for_each(|key| leaver.delete(&key.to_be_bytes()).unwrap());

        cluster.stop(node).and_then(|()| cluster.up()).unwrap();
        assert_all(leaver, 20..40, Some(&[round as u8]));
        assert_all(leaver, 40..60, None);
    }
    assert_all(&clients[2], 0..20, Some(b"never touched again"));
}

#[test]
fn nodes_start_in_any_order_and_serve_without_the_absent() {
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let mut cluster = TestCluster::create(3, program!("ctdbd"), |_| ());
        for (earlier, node) in order.into_iter().enumerate() {
            cluster.start(node).unwrap();
            cluster.wait_serving(&order[..=earlier]).unwrap();
            let (db, keys) = (cluster.client(node), 10 * earlier as u32);
            assert_all(&db, 0..keys, Some(b"value"));
            fill(&db, keys..keys + 10, b"value");
        }
    }
}

#[test]
fn a_restart_of_the_whole_cluster_leaves_the_databases_empty() {
    let mut cluster = cluster!(3);
    let db = cluster.client(1);
    for is_crash in [true, false] {
        fill(&db, 0..50, b"value");
        let before = cluster.status(0).unwrap().generation;
        for node in cluster.nodes() {
            if is_crash { cluster.kill(node) } else { cluster.stop(node) }.unwrap();
        }
        assert!(cluster.up().unwrap() > before);
        assert_all(&db, 0..50, None);
    }
}
