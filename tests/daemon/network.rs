//! How daemons find each other.

use std::fs;
use std::net::UdpSocket;

use ctdb_protocol::limits::MAX_RECORD;
use ctdb_protocol::vnnmap::VnnMap;
use ctdb_tests::{RawClient, TestCluster, cannot_run, cluster};
use ctdbd::admin::{Outcome, Request, Stats};
use ctdbd::link::ClusterKey;

use crate::stopped_cluster;

fn address(cluster: &TestCluster, node: usize) -> String {
    let map = VnnMap::parse(&fs::read(cluster.vnnmap()).unwrap()).unwrap();
    map.nodes.values().nth(node).unwrap().to_string()
}

/// Lists `node` at a free port of `host`.
fn readdress(cluster: &TestCluster, node: usize, host: &str) -> String {
    let port = UdpSocket::bind(format!("{host}:0")).unwrap().local_addr().unwrap().port();
    let (old, new) = (address(cluster, node), format!("{host}:{port}"));
    cluster.edit_map(|map| map.replace(&old, &new));
    new
}

fn assert_all_share_records(cluster: &TestCluster) {
    for writer in cluster.nodes() {
        let key = format!("from {writer}");
        RawClient::connect(cluster.socket(writer)).store(&key, key.clone());
        for reader in cluster.nodes() {
            assert_eq!(RawClient::connect(cluster.socket(reader)).fetch(&key).unwrap(), key);
        }
    }
}

#[test]
fn three_nodes_share_their_records_and_a_fourth_joins() {
    let mut cluster = cluster!(3);
    assert_all_share_records(&cluster);
    assert_eq!(cluster.add_node().unwrap(), 3);
    assert_all_share_records(&cluster);
}

#[test]
fn the_largest_record_crosses_the_network_in_small_and_large_datagrams() {
    let value: Vec<u8> = (0..MAX_RECORD).map(|n| (n % 251) as u8).collect();
    for size in [1200, 1452] {
        let cluster = cluster!(2, |config| config.max_datagram = size);
        RawClient::connect(cluster.socket(0)).store("large", value.clone());
        assert!(RawClient::connect(cluster.socket(1)).fetch("large").unwrap() == value);
        let link = cluster.admin::<Stats>(1, &Request::Stats).unwrap().link;
        let mean = link["bytes_received"] / link["datagrams_received"];
        assert_eq!(mean > size as u64, size == 1452, "a mean of {mean} bytes");
    }
}

#[test]
fn nodes_may_have_names_or_ipv6_addresses() {
    for host in ["localhost", "[::1]"] {
        if host == "[::1]" && UdpSocket::bind("[::1]:0").is_err() {
            return cannot_run("IPv6 on the loopback interface");
        }
        let mut cluster = stopped_cluster(2);
        (0..2).for_each(|node| drop(readdress(&cluster, node, host)));
        cluster.up().unwrap();
        assert_all_share_records(&cluster);
    }
}

#[test]
fn a_running_node_moves_to_the_address_that_a_reload_gives_it() {
    let cluster = cluster!(2);
    let (old, new) = (address(&cluster, 1), readdress(&cluster, 1, "127.0.0.2"));
    assert!(cluster.admin::<Outcome>(0, &Request::Reload).unwrap().changed);
    cluster.wait_log(1, &format!("moved to {new}"));
    UdpSocket::bind(old).unwrap();
    assert_all_share_records(&cluster);
}

#[test]
fn a_node_that_restarts_at_another_address_is_found_there() {
    let mut cluster = cluster!(2);
    cluster.kill(1).unwrap();
    cluster.wait_serving(&[0]).unwrap();
    readdress(&cluster, 1, "127.0.0.2");
    cluster.up().unwrap();
    assert_all_share_records(&cluster);
}

#[test]
fn a_wrong_key_is_named_in_the_log_however_much_noise_there_is() {
    let mut cluster = stopped_cluster(2);
    cluster.start(0).unwrap();
    let generation = cluster.wait_serving(&[0]).unwrap();
    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    let target = address(&cluster, 0);
    for length in 0..200 {
        stranger.send_to(&vec![7; length], &target).unwrap();
    }

    fs::write(&cluster.config(1).key_file, ClusterKey::generate().to_hex()).unwrap();
    cluster.start(1).unwrap();
    cluster.wait_log(0, "node 1 has the wrong cluster key");
    assert!((1..10).contains(&cluster.log(0).matches("not from a CTDB daemon").count()));
    assert_eq!(cluster.wait_serving(&[0]).unwrap(), generation);
}
