//! A cluster directory that the release left behind opens whole.
//!
//! `persistent/backups.rs` restores a backup of the same format.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use ctdb_tests::{TestCluster, ctdb, program, run};
use ctdbd::cluster::LocalCluster;
use ctdbd::link::ClusterKey;
use libctdb::{Client, MAX_KEY};
use serde_json::json;

use crate::{await_current_copies, fixture, run_json};

/// Where the directory was made. Its settings files have absolute paths.
const ORIGIN: &str = "/tmp/ctdb-release-v1";

/// Unpacks the directory, and gives it new paths, addresses and a key, as a user who moves it would.
fn unpack() -> TestCluster {
    let mut cluster = TestCluster::create(1, program!("ctdbd"), |_| ());
    let dir = cluster.dir().join("old");
    fs::create_dir(&dir).unwrap();
    let mut tar = Command::new("tar");
    run(tar.args(["--no-same-owner", "-xpf"]).arg(fixture("cluster.tar.gz")).arg("-C").arg(&dir))
        .ok();
    fs::write(dir.join("cluster.key"), ClusterKey::generate().to_hex()).unwrap();
    fs::set_permissions(dir.join("cluster.key"), fs::Permissions::from_mode(0o600)).unwrap();
    for node in 0..3 {
        let path = dir.join(format!("node{node}/ctdbd.toml"));
        let settings = fs::read_to_string(&path).unwrap();
        fs::write(path, settings.replace(ORIGIN, dir.to_str().unwrap())).unwrap();
        let free = UdpSocket::bind(format!("127.4.89.{}:0", node + 1)).unwrap().local_addr();
        let (node, address) = (node.to_string(), free.unwrap().to_string());
        run(ctdb!("node", "move", "--map", dir.join("vnnmap"), node, address)).ok();
    }
    *cluster = LocalCluster::open(dir).unwrap().with_program(program!("ctdbd"));
    cluster
}

/// The records of `restored`, which came from a backup of `users`. A missing one is `None`.
fn records_at_backup() -> Vec<(Vec<u8>, Option<Vec<u8>>)> {
    let numbered = (0..40).map(|n| {
        let value = match n {
            0..10 => None,
            10..20 => Some(format!("second{n}")),
            _ => Some(format!("first{n}")),
        };
        (format!("key{n}").into(), value.map(Vec::from))
    });
    let unusual = [
        (b"\0\xff".into(), Some(b"\xff\0".into())),
        (b"empty".into(), Some(vec![])),
        (vec![b'k'; MAX_KEY], Some(b"long".into())),
        (b"large".into(), Some(vec![b'x'; 6000])),
    ];
    numbered.chain(unusual).collect()
}

#[track_caller]
fn assert_holds_everything(cluster: &TestCluster) {
    await_current_copies(cluster);
    for node in cluster.nodes() {
        let client = Client::connect_to(cluster.socket(node)).unwrap();
        let [users, restored] = ["users", "restored"].map(|name| client.attach(name).unwrap());
        for (key, value) in records_at_backup() {
            assert_eq!(restored.fetch(&key).unwrap().value(), value.as_deref());
            // The last transaction on `users` deleted this key, and stored "late".
            let value = value.filter(|_| key != b"key20");
            assert_eq!(users.fetch(&key).unwrap().value(), value.as_deref());
        }
        let late = users.fetch(b"late").unwrap();
        assert_eq!((late.bytes(), late.rsn()), (&b"third"[..], 76));
    }
    run_json(program!("ctdb"), cluster.socket(0), "persistent verify").ok();
}

#[test]
fn a_stopped_cluster_of_the_release_starts_with_all_its_data_and_goes_on() {
    let mut cluster = unpack();
    assert!(cluster.up().unwrap() > 3, "the generations did not go on from the stored ones");
    assert_holds_everything(&cluster);
    // A node that could not read its own files would hide that by copying another's.
    for node in cluster.nodes() {
        let status = run_json(program!("ctdb"), cluster.socket(node), "persistent status").json();
        assert!(status["incident"].is_null(), "{status}");
        assert!(!cluster.log(node).contains("full copy"));
    }
    let listed = run_json(program!("ctdb"), cluster.socket(2), "db list").json();
    let mut listed = listed["databases"].as_array().unwrap().clone();
    listed.sort_by_key(|it| it["name"].to_string());
    let summary = listed.iter().map(|it| json!([it["name"], it["checksum"], it["rights"]]));
    let rights = json!([["1000", "read,change"], ["everyone", "read"]]);
    let expected = [
        json!(["restored", "9421f81fec3008c5", rights]),
        json!(["unused", "0000000000000000", []]),
        json!(["users", "2fb0e25d41e17a7f", rights]),
    ];
    assert_eq!(Vec::from_iter(summary), expected);

    run_json(program!("ctdb"), cluster.socket(1), "put unused key new").ok();
    run_json(program!("ctdb"), cluster.socket(2), "persistent checkpoint").ok();
    cluster.down().unwrap();
    cluster.up().unwrap();
    assert_holds_everything(&cluster);
    let new = run_json(program!("ctdb"), cluster.socket(0), "get unused key").json();
    assert_eq!(new["value"], "new");
}
