//! Shared storage that is lost, is started afresh, or cannot take a marker.

use ctdb_tests::cluster;
use ctdbd::storage::read_map;

use super::crashes::with_stale_node;
use super::*;

fn afresh(cluster: &TestCluster, code: i32, text: &str) {
    expect(cluster, 0, &["init", "--afresh", cluster.vnnmap().to_str().unwrap()], code, text);
}

fn start_alone(cluster: &mut TestCluster, node: usize) -> ReplicaStatus {
    cluster.start(node).unwrap();
    cluster.wait_serving(&[node]).unwrap();
    wait_until(cluster, node, |it| it.stuck || it.serving)
}

#[test]
fn a_fresh_start_of_the_map_keeps_a_force_in_effect() {
    let mut cluster = with_stale_node();
    expect(&cluster, 1, &["persistent", "force", "--yes"], 0, "current");
    afresh(&cluster, 1, "in use by node 1");
    cluster.down().unwrap();
    afresh(&cluster, 0, "goes on from generation");
    assert_eq!(start_alone(&mut cluster, 0).waiting_for, [1]);
}

#[test]
fn a_new_map_serves_no_old_copy_until_it_is_started_afresh() {
    let mut cluster = with_stale_node();
    cluster.down().unwrap();
    let lost = read_map(cluster.vnnmap()).unwrap().map;
    fs::remove_dir_all(cluster.dir().join("vnnmap.d")).unwrap();
    fs::remove_file(cluster.vnnmap()).unwrap();
    let (map, [zero, one]) =
        (cluster.vnnmap(), [0, 1].map(|n| lost.nodes.values().nth(n).unwrap()));
    let init = ["init", "--keep-key", map.to_str().unwrap(), &zero.to_string(), &one.to_string()];
    expect(&cluster, 0, &init, 0, "Created the map.");
    assert_eq!(read_map(cluster.vnnmap()).unwrap().map.nodes, lost.nodes);

    assert!(start_alone(&mut cluster, 1).trouble.unwrap().contains("ctdb init --afresh"));
    connect(&cluster, 1).attach("temporary").unwrap().store(b"key", b"works").unwrap();
    // Passing the generation in this node's ledger is not enough: an absent node's may be higher.
    while cluster.recover(1) <= lost.roster.generation {}
    wait_until(&cluster, 1, |it| it.stuck);
    expect(&cluster, 1, &["persistent", "force", "--yes"], 3, "ctdb init --afresh");

    cluster.down().unwrap();
    afresh(&cluster, 0, "goes on from generation");
    assert_eq!(start_alone(&mut cluster, 1).waiting_for, [0]);
    expect(&cluster, 1, &["persistent", "force", "--yes"], 0, "current");
    cluster.down().unwrap();
    assert_eq!(start_alone(&mut cluster, 0).waiting_for, [1]);
}

#[test]
fn a_restarted_node_learns_a_name_whose_marker_could_not_be_written() {
    let mut cluster = cluster!(2);
    settle(&cluster);
    cluster.without_storage(|| {
        expect(&cluster, 0, &["db", "create", DB, "--persistent"], 3, "vnnmap.d");
    });
    cluster.stop(1).unwrap();
    cluster.up().unwrap();
    let db = attach(&cluster, 1);
    create(&cluster).store(b"key", b"value").unwrap();
    assert_eq!(get(&db, "key").unwrap(), "value");
}
