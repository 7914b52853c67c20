//! Persistent databases on real daemons and real disks.

#[path = "persistent/backups.rs"]
mod backups;
#[path = "persistent/crashes.rs"]
mod crashes;
#[path = "persistent/disks.rs"]
mod disks;
#[path = "persistent/identity.rs"]
mod identity;
#[path = "persistent/linked.rs"]
mod linked;
#[path = "persistent/markers.rs"]
mod markers;
#[path = "persistent/mirrors.rs"]
mod mirrors;
#[path = "persistent/records.rs"]
mod records;
#[path = "persistent/rights.rs"]
mod rights;
#[path = "persistent/samba_files.rs"]
mod samba_files;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use ctdb_replica::report::ReplicaStatus;
use ctdb_tests::{DEADLINE, TestCluster, eventually, program};
use ctdb_tool::persistent as admin;
use libctdb::{Client, Database, Transaction};

const DB: &str = "users";

fn connect(cluster: &TestCluster, node: usize) -> Client {
    Client::connect_to(cluster.socket(node)).unwrap()
}

fn attach(cluster: &TestCluster, node: usize) -> Database {
    let db = connect(cluster, node).attach(DB).unwrap();
    assert!(db.is_persistent());
    db
}

/// Creates the database once every running node's copy is current.
fn create(cluster: &TestCluster) -> Database {
    settle(cluster);
    connect(cluster, 0).create_persistent(DB).unwrap()
}

fn replica_status(cluster: &TestCluster, node: usize) -> ReplicaStatus {
    admin::status(&connect(cluster, node)).unwrap()
}

#[track_caller]
fn wait_until(
    cluster: &TestCluster,
    node: usize,
    wanted: impl Fn(&ReplicaStatus) -> bool,
) -> ReplicaStatus {
    admin::wait_for(&connect(cluster, node), wanted).unwrap()
}

#[track_caller]
fn settle(cluster: &TestCluster) {
    let running = cluster.running();
    cluster.wait_serving(&running).unwrap();
    for &node in &running {
        wait_until(cluster, node, |it| it.serving && it.copies.len() == running.len());
    }
}

#[track_caller]
fn assert_sound(cluster: &TestCluster) {
    settle(cluster);
    eventually(DEADLINE, || ctdb(cluster, cluster.running()[0], &["persistent", "verify"]).0 == 0);
}

fn get(db: &Database, key: &str) -> Option<String> {
    db.fetch(key.as_bytes()).unwrap().value().map(|value| String::from_utf8_lossy(value).into())
}

/// Stores the records `key0`, `key1` and so on, of 100 bytes each.
fn fill(db: &Database, count: usize) {
    for start in (0..count).step_by(100) {
        let mut transaction = Transaction::new();
        for n in start..count.min(start + 100) {
            transaction.store(format!("key{n}").as_bytes(), format!("{n:0100}").as_bytes());
        }
        db.commit(&transaction).unwrap();
    }
}

fn directory(cluster: &TestCluster, node: usize) -> PathBuf {
    cluster.config(node).persistent_dir.clone().unwrap()
}

/// The last of a node's files whose names start with `prefix`.
fn file(cluster: &TestCluster, node: usize, prefix: &str) -> PathBuf {
    let paths = fs::read_dir(directory(cluster, node)).unwrap().map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with(prefix))
        .max()
        .unwrap()
}

/// Changes one bit of each occurrence of `text` in a file, in place.
fn damage(path: &Path, text: &str) {
    use std::os::unix::fs::FileExt;
    let (bytes, file) =
        (fs::read(path).unwrap(), fs::File::options().write(true).open(path).unwrap());
    let found: Vec<_> =
        (0..bytes.len()).filter(|&at| bytes[at..].starts_with(text.as_bytes())).collect();
    assert!(!found.is_empty(), "{path:?} does not hold {text:?}");
    found.into_iter().for_each(|at| file.write_all_at(&[bytes[at] ^ 1], at as u64).unwrap());
}

/// Runs the tool, and returns its exit code and all that it printed.
fn ctdb(cluster: &TestCluster, node: usize, arguments: &[&str]) -> (i32, String) {
    let mut command = Command::new(program!("ctdb"));
    let output = command.env("CTDB_SOCKET", cluster.socket(node)).args(arguments).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[track_caller]
fn expect(cluster: &TestCluster, node: usize, arguments: &[&str], code: i32, text: &str) {
    let said = ctdb(cluster, node, arguments);
    assert!(said.0 == code && said.1.contains(text), "{arguments:?} gave {said:?}");
}
