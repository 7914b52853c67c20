//! Conditions that the daemon loads from shared objects.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use ctdb_tests::{DEADLINE, TestCluster, cluster, eventually, program};
use ctdbd::config::{Config, Plugin};
use libctdb::{Client, Condition, Database, Error};
use tempfile::TempDir;

const QUOTA: &str = "../libctdb/examples/quota.c";
const PROBE: &str = "daemon/plugin.c";
const OWN: Condition = Condition::custom(7);

/// A shared object, compiled against the real header.
struct SharedObject {
    dir: TempDir,
    path: PathBuf,
}

impl SharedObject {
    fn compile(source: &str, flags: &[&str]) -> Self {
        let dir = TempDir::with_prefix("ctdb-").unwrap();
        let path = dir.path().join("plugin.so");
        let mut cc = Command::new("cc");
        cc.current_dir(env!("CARGO_MANIFEST_DIR")).args(flags).arg(source).arg("-o").arg(&path);
        cc.args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-I../libctdb/include"]);
        assert!(cc.status().unwrap().success());
        chmod(&path, 0o755);
        Self { dir, path }
    }

    fn plugin(&self, symbol: &str) -> Vec<Plugin> {
        vec![Plugin::new("test", OWN.id(), &self.path, symbol)]
    }
}

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn attach(cluster: &TestCluster, node: usize, name: &str) -> Database {
    Client::builder().socket(cluster.socket(node)).connect().unwrap().attach(name).unwrap()
}

#[test]
fn a_loaded_condition_decides_at_another_node_in_one_request() {
    let object = SharedObject::compile(QUOTA, &[]);
    let cluster = cluster!(2, |config| {
        config.conditions = object.plugin("within_quota");
        config.migrate_after = 1000;
    });
    let [near, far] = [0, 1].map(|node| attach(&cluster, node, "test"));
    near.store(b"key", &[10]).unwrap();
    far.append(b"key", OWN, &[4]).unwrap();
    assert_eq!(far.client().stats().socket, 1);
    near.append(b"key", OWN, &[5]).unwrap();

    let Err(Error::Conflict(conflict)) = far.append(b"key", OWN, &[2]) else { panic!("admitted") };
    assert_eq!(conflict.piece().map(|piece| (piece.data(), piece.node())), Some((&[5][..], 0)));
    assert!(matches!(far.append(b"key", OWN, b"long"), Err(Error::Invalid(_))));
    let elsewhere = attach(&cluster, 1, "other").append(b"key", OWN, &[0]);
    assert_eq!(elsewhere, Err(Error::UnknownCondition));
    assert!(cluster.status(0).unwrap().disagreements.is_empty());
}

#[test]
fn a_plugin_sees_the_record_as_the_header_declares_it() {
    let object = SharedObject::compile(PROBE, &[]);
    let cluster = cluster!(2, |config| config.conditions = object.plugin("describes"));
    let db = attach(&cluster, 1, "test");
    db.append(b"key", OWN, b"0  0").unwrap();
    db.store(b"key", b"value").unwrap();
    db.append(b"key", Condition::ALWAYS, b"first").unwrap();
    db.append(b"key", Condition::UNIQUE, b"second").unwrap();
    let (owner, pid, id) = (db.client().id().unwrap(), std::process::id(), Condition::UNIQUE.id());
    db.append(b"key", OWN, format!("1 value 2 second {owner} 1 {pid} {id}").as_bytes()).unwrap();

    let Err(Error::Conflict(conflict)) = db.append(b"key", OWN, b"no") else { panic!("admitted") };
    assert!(conflict.piece().is_none());
}

#[test]
fn nodes_that_disagree_say_so_until_they_agree() {
    let [usual, other] = ["-O0", "-O2"].map(|flag| SharedObject::compile(QUOTA, &[flag]));
    let mut cluster = cluster!(3, |config| match config.node.get() {
        0 => config.conditions = usual.plugin("within_quota"),
        1 => config.conditions = other.plugin("within_quota"),
        _ => {}
    });
    let said = |cluster: &TestCluster, node| cluster.status(node).unwrap().disagreements;
    eventually(DEADLINE, || (0..3).all(|node| said(&cluster, node).len() == 2));
    let [differs, lacks] = &said(&cluster, 0)[..] else { unreachable!() };
    assert!(differs.starts_with(r#"condition 7 of "test" is "within_quota" (SHA-256 "#));
    assert!(differs.ends_with(") on node 1") && lacks.ends_with("but missing on node 2"));
    cluster.wait_log(0, differs);
    cluster.wait_log(2, "is missing on node 2, but");

    cluster.stop(2).unwrap();
    cluster.stop(1).unwrap();
    fs::copy(&usual.path, &other.path).unwrap();
    cluster.start(1).unwrap();
    cluster.wait_serving(&[0, 1]).unwrap();
    eventually(DEADLINE, || said(&cluster, 0).is_empty() && said(&cluster, 1).is_empty());
}

#[test]
fn a_plugin_that_is_unsafe_or_broken_keeps_the_daemon_from_starting() {
    #[track_caller]
    fn assert_refused(object: &SharedObject, symbol: &str, cause: &str) {
        let tweak = |config: &mut Config| config.conditions = object.plugin(symbol);
        let mut cluster = TestCluster::create(1, program!("ctdbd"), tweak);
        cluster.up().unwrap_err();
        let log = cluster.log(0);
        assert!(log.contains(r#"condition 7 of "test" from"#) && log.contains(cause), "{log}");
    }
    let object = SharedObject::compile(PROBE, &[]);
    assert_refused(&object, "misspelt", r#"exports no "misspelt""#);
    chmod(&object.path, 0o775);
    assert_refused(&object, "describes", "other users can write it (mode 775)");
    chmod(&object.path, 0o755);
    chmod(object.dir.path(), 0o777);
    assert_refused(&object, "describes", "any user could replace it");
    chmod(object.dir.path(), 0o700);
    fs::write(&object.path, "text").unwrap();
    assert_refused(&object, "describes", "must be a shared object");
    assert_refused(&SharedObject::compile(PROBE, &["-DUNLINKED"]), "describes", "found_nowhere");
}
