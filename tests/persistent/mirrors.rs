//! Read-only mirrors.

use std::net::TcpListener;

use ctdb_tests::cluster;
use ctdbd::link::ClusterKey;
use libctdb::Error;
use tempfile::NamedTempFile;

use super::*;

fn key() -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, ClusterKey::generate().to_hex()).unwrap();
    file
}

/// A free port, at a loopback address that no other test is likely to draw.
fn address() -> String {
    let [a, b, ..] = *ClusterKey::generate().to_hex().as_bytes() else { unreachable!() };
    let host = format!("127.{a}.{b}.{}", 1 + std::process::id() % 250);
    TcpListener::bind((host, 0)).unwrap().local_addr().unwrap().to_string()
}

fn node(key: &NamedTempFile, peers: &[&TestCluster]) -> TestCluster {
    let listeners = |peer: &&TestCluster| -> Vec<_> {
        peer.nodes()
            .into_iter()
            .filter_map(|node| peer.config(node).mirror_listen.clone())
            .collect()
    };
    cluster!(if peers.is_empty() { 2 } else { 1 }, |config| {
        config.mirror_key_file = Some(key.path().into());
        config.mirror_listen = Some(address());
        config.mirror_peers = peers.iter().flat_map(listeners).collect();
    })
}

#[track_caller]
fn wait_value(mirror: &TestCluster, value: &str) {
    wait_until(mirror, 0, |it| it.serving && !it.databases.is_empty());
    let db = attach(mirror, 0);
    eventually(DEADLINE, || get(&db, "key").as_deref() == Some(value));
}

#[test]
fn mirrors_follow_through_each_other_and_serve_while_cut_off() {
    let key = key();
    let mut cluster = node(&key, &[]);
    fill(&create(&cluster), 3000);
    expect(&cluster, 0, &["persistent", "checkpoint"], 0, "current");
    let db = attach(&cluster, 1);
    db.store(b"key", b"one").unwrap();
    let first = node(&key, &[&cluster]);
    let mut second = node(&key, &[&first]);
    wait_value(&second, "one");
    let error = attach(&second, 0).store(b"key", b"mine").unwrap_err();
    assert!(matches!(error, Error::Denied(why) if why.contains("read-only mirror")));

    cluster.kill(0).unwrap();
    db.store(b"key", b"two").unwrap();
    wait_value(&second, "two");
    assert_eq!(
        replica_status(&second, 0).databases[0].checksum,
        replica_status(&cluster, 1).databases[0].checksum
    );

    cluster.down().unwrap();
    wait_until(&first, 0, |it| it.mirror.as_ref().unwrap().error.is_some());
    wait_until(&second, 0, |it| it.mirror.as_ref().unwrap().lag_ms > Some(500));
    second.kill(0).unwrap();
    second.up().unwrap();
    assert_eq!(get(&attach(&second, 0), "key").unwrap(), "two");

    cluster.up().unwrap();
    attach(&cluster, 0).store(b"key", b"three").unwrap();
    wait_value(&second, "three");
    expect(&second, 0, &["persistent", "status"], 0, "Lag:");
    expect(&second, 0, &["persistent", "verify"], 0, "sound");
}

#[test]
fn a_mirror_with_another_key_gets_nothing() {
    let (ours, theirs) = (key(), key());
    let cluster = node(&ours, &[]);
    create(&cluster);
    let mirror = node(&theirs, &[&cluster]);
    let status = wait_until(&mirror, 0, |it| it.mirror.as_ref().unwrap().error.is_some());
    assert!(status.mirror.unwrap().error.unwrap().contains("mirror key"));
    assert!(!status.serving && status.databases.is_empty());
    assert!(connect(&mirror, 0).attach(DB).unwrap().is_persistent());
}

#[test]
fn a_mirror_of_a_history_that_is_gone_waits_in_limbo() {
    let key = key();
    let mut cluster = node(&key, &[]);
    create(&cluster).store(b"key", b"old").unwrap();
    let mut mirror = TestCluster::create(1, program!("ctdbd"), |_| ());
    let (dir, peer) =
        (mirror.dir().join("mirror"), cluster.config(0).mirror_listen.clone().unwrap());
    let arguments = ["mirror", "create", dir.to_str().unwrap(), "--peer", &peer, "--key-file"];
    expect(&cluster, 0, &[&arguments[..], &[key.path().to_str().unwrap()]].concat(), 0, "Created");
    *mirror = ctdbd::cluster::LocalCluster::open(dir).unwrap().with_program(program!("ctdbd"));
    mirror.up().unwrap();
    wait_value(&mirror, "old");

    cluster.down().unwrap();
    [0, 1]
        .map(|node| directory(&cluster, node))
        .iter()
        .for_each(|it| fs::remove_dir_all(it).unwrap());
    cluster.up().unwrap();
    create(&cluster).store(b"key", b"new").unwrap();
    wait_until(&mirror, 0, |it| it.state == "limbo");
    expect(&mirror, 0, &["persistent", "discard", "--yes"], 0, "mirror");
    wait_value(&mirror, "new");
}
