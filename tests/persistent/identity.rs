//! Another cluster's disk is refused, and the cluster's own are known again after each accident.

use ctdb_tests::{cluster, run};
use ctdbd::link::ClusterKey;
use ctdbd::storage::read_map;

use super::*;

/// The disk of a cluster that has stopped after `recoveries`, with a record that must not spread.
fn foreign_disk(recoveries: usize) -> (TestCluster, PathBuf) {
    let mut other = cluster!(1);
    create(&other).store(b"alice", b"foreign").unwrap();
    (0..recoveries).for_each(|_| _ = other.recover(0));
    settle(&other);
    other.down().unwrap();
    let disk = directory(&other, 0);
    (other, disk)
}

fn ours(nodes: usize) -> TestCluster {
    let cluster = cluster!(nodes);
    create(&cluster).store(b"alice", b"ours").unwrap();
    cluster
}

fn swap_in(disk: &Path, cluster: &TestCluster, node: usize) {
    fs::rename(directory(cluster, node), cluster.dir().join("own")).unwrap();
    run(Command::new("cp").arg("-a").arg(disk).arg(directory(cluster, node))).ok();
}

/// Removes the files in `dir` that release 0.1.0 does not make.
fn as_released(dir: &Path) {
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if name.starts_with("cluster") || name.starts_with("disk-") {
            fs::remove_file(entry.path()).unwrap();
        }
    }
}

/// Requires `ctdbd check` and the daemon to refuse the node's disk, and returns what the first said.
#[track_caller]
fn assert_refused(cluster: &mut TestCluster, node: usize, why: &str) -> String {
    let config = cluster.dir().join(format!("node{node}/ctdbd.toml"));
    let checked = run(Command::new(program!("ctdbd")).args(["check", "-c"]).arg(config)).out;
    assert!(checked.contains("of another cluster") && checked.contains(why), "{checked}");
    cluster.start(node).unwrap();
    assert_eq!(cluster.wait_exit(node).unwrap().unwrap().code(), Some(1));
    assert!(cluster.log(node).contains(why));
    checked
}

#[track_caller]
fn assert_all_ours(cluster: &mut TestCluster) {
    cluster.up().unwrap();
    settle(cluster);
    for node in cluster.nodes() {
        assert_eq!(get(&attach(cluster, node), "alice").unwrap(), "ours");
    }
}

#[test]
fn a_foreign_disk_that_starts_first_is_refused_with_or_without_its_label() {
    let ((_other, disk), mut cluster) = (foreign_disk(0), ours(2));
    cluster.down().unwrap();
    swap_in(&disk, &cluster, 0);
    assert!(!assert_refused(&mut cluster, 0, "and this is cluster").contains("afresh"));
    as_released(&directory(&cluster, 0));
    assert_refused(&mut cluster, 0, "has run with another disk");

    fs::remove_dir_all(directory(&cluster, 0)).unwrap();
    fs::rename(cluster.dir().join("own"), directory(&cluster, 0)).unwrap();
    assert_all_ours(&mut cluster);
}

#[test]
fn a_foreign_disk_of_the_release_that_is_ahead_of_the_map_does_not_stop_the_members() {
    let ((_other, disk), mut cluster) = (foreign_disk(8), ours(2));
    cluster.stop(1).unwrap();
    as_released(&disk);
    as_released(&cluster.dir().join("vnnmap.d"));
    swap_in(&disk, &cluster, 1);
    assert_refused(&mut cluster, 1, "which the VNN map has not reached");
    settle(&cluster);
    attach(&cluster, 0).store(b"bob", b"commits").unwrap();

    fs::remove_dir_all(directory(&cluster, 1)).unwrap();
    assert_all_ours(&mut cluster);
}

#[test]
fn the_identity_outlasts_a_new_key_and_can_be_given_to_a_map_that_replaces_a_lost_one() {
    let mut cluster = ours(1);
    cluster.down().unwrap();
    fs::write(&cluster.config(0).key_file, ClusterKey::generate().to_hex()).unwrap();
    assert_all_ours(&mut cluster);
    cluster.down().unwrap();

    let map = cluster.vnnmap().to_str().unwrap().to_owned();
    let address = read_map(&map).unwrap().map.nodes.into_values().next().unwrap().to_string();
    fs::remove_dir_all(cluster.dir().join("vnnmap.d")).unwrap();
    fs::remove_file(&map).unwrap();
    expect(&cluster, 0, &["init", "--keep-key", &map, &address], 0, "Created");
    let advice = assert_refused(&mut cluster, 0, "replaces that cluster's lost map");
    let command = advice.split('`').find_map(|it| it.strip_prefix("ctdb ")).unwrap();
    expect(&cluster, 0, &Vec::from_iter(command.split(' ').chain([&*map])), 0, "goes on");
    assert_all_ours(&mut cluster);
}
