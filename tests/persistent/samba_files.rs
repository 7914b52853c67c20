//! `ctdb samba import` and `ctdb samba export`, with Samba's own tools on the side of the files.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::thread;

use ctdb_tests::{RunResult, cannot_run, cluster, run};

use super::*;

const SEQUENCE: &[u8] = b"__db_sequence_number__\0";

type Record = (Vec<u8>, Vec<u8>);

fn lacks_tools() -> bool {
    Command::new("tdbdump").output().inspect_err(|_| cannot_run("the package tdb-tools")).is_err()
}

fn bare(key: &[u8], value: &[u8]) -> Record {
    (key.into(), value.into())
}

/// A record as Samba's CTDB keeps it on node 2.
fn headed(key: &[u8], value: &[u8]) -> Record {
    (key.into(), [&1_u64.to_ne_bytes()[..], &2_u32.to_ne_bytes(), &[0; 12], value].concat())
}

/// Makes a file with `tdbrestore`.
fn make(dir: &Path, name: &str, records: &[Record]) -> PathBuf {
    let field = |name: &str, bytes: &[u8]| {
        let escaped = String::from_iter(bytes.iter().map(|byte| format!("\\{byte:02X}")));
        format!("{name}({}) = \"{escaped}\"\n", bytes.len())
    };
    let text =
        records.iter().map(|it| format!("{{\n{}{}}}\n", field("key", &it.0), field("data", &it.1)));
    let (path, dump) = (dir.join(name), dir.join("dump"));
    fs::write(&dump, String::from_iter(text)).unwrap();
    fs::remove_file(&path).ok();
    run(Command::new("tdbrestore").arg(&path).stdin(fs::File::open(dump).unwrap())).ok();
    path
}

/// Checks a file with `tdbtool`, and returns its records as `tdbdump` prints them.
fn dump(path: &Path) -> BTreeSet<String> {
    assert!(run(Command::new("tdbtool").arg(path).arg("check")).ok().contains("integrity is OK"));
    run(Command::new("tdbdump").arg(path)).ok().split("\n}\n").map(String::from).collect()
}

fn samba(cluster: &TestCluster, words: &[&str], paths: &[&Path]) -> RunResult {
    run(ctdb_tests::ctdb!("--socket", cluster.socket(0), "samba").args(words).args(paths))
}

fn fetch(cluster: &TestCluster, name: &str, key: &[u8]) -> Option<Vec<u8>> {
    let db = connect(cluster, *cluster.running().last().unwrap()).attach(name).unwrap();
    db.fetch(key).unwrap().value().map(Vec::from)
}

fn sequence(cluster: &TestCluster, name: &str) -> u64 {
    u64::from_ne_bytes(fetch(cluster, name, SEQUENCE).unwrap().try_into().unwrap())
}

#[test]
fn both_kinds_of_file_go_in_and_come_out_again() {
    if lacks_tools() {
        return;
    }
    let cluster = cluster!(2);
    create(&cluster);
    let (dir, out) = (cluster.dir(), cluster.dir().join("out"));
    samba(&cluster, &["export"], &[&out]).fails(6, "no persistent database named");
    // These records need more than one transaction.
    let mut records =
        Vec::from_iter((0..300_u32).map(|n| bare(&n.to_ne_bytes(), &[n as u8; 1000])));
    records.push(bare(b"SECRETS/SID/\xff\0", b"\0\"\n"));
    let mut in_ctdb = Vec::from_iter(records.iter().map(|it| headed(&it.0, &it.1)));
    let others = [headed(b"deleted", b""), headed(SEQUENCE, &7_000_000_u64.to_ne_bytes())];
    let secrets = make(dir, "secrets.tdb.1", &[&in_ctdb[..], &others].concat());
    let passdb = make(dir, "passdb.tdb", &[bare(b"USER_alice\0", b"1000")]);

    let report = samba(&cluster, &["import", "--json"], &[&secrets, &passdb]).json();
    let number = sequence(&cluster, "secrets.tdb");
    assert!(number > 7_000_000);
    let expected = serde_json::json!({"name": "secrets.tdb", "file": secrets, "records": 301, "sequence": number});
    assert_eq!(report["databases"][0], expected);
    assert_eq!(fetch(&cluster, "secrets.tdb", b"SECRETS/SID/\xff\0").unwrap(), b"\0\"\n");
    assert_eq!(fetch(&cluster, "secrets.tdb", b"deleted"), None);
    assert_eq!(fetch(&cluster, "passdb.tdb", b"USER_alice\0").unwrap(), b"1000");

    connect(&cluster, 0).create_persistent("../outside.tdb").unwrap();
    samba(&cluster, &["export", "--node", "2"], &[&out]).ok();
    in_ctdb.push(headed(SEQUENCE, &number.to_ne_bytes()));
    assert!(dump(&out.join("secrets.tdb.2")) == dump(&make(dir, "expected", &in_ctdb)));
    assert_eq!(fs::metadata(out.join("secrets.tdb.2")).unwrap().permissions().mode() & 0o77, 0);
    assert!(fs::read_dir(&out).unwrap().count() == 2 && !dir.join("outside.tdb.2").exists());
    samba(&cluster, &["export", "--standalone"], &[&out]).ok();
    assert_eq!(dump(&out.join("passdb.tdb")), dump(&passdb));

    fs::remove_file(out.join("passdb.tdb")).unwrap();
    samba(&cluster, &["export", "--standalone"], &[&out]).fails(1, "secrets.tdb\" exists already");
    assert!(!out.join("passdb.tdb").exists());
}

#[test]
fn an_import_overwrites_other_records_only_if_told_to() {
    if lacks_tools() {
        return;
    }
    let cluster = cluster!(1);
    let dir = cluster.dir();
    let numbered =
        |key, number: u64| [headed(key, b"value"), headed(SEQUENCE, &number.to_ne_bytes())];
    let first = make(dir, "registry.tdb.0", &numbered(b"old", 1 << 40));
    samba(&cluster, &["import"], &[&first]).ok();
    let before = sequence(&cluster, "registry.tdb");
    samba(&cluster, &["import"], &[&first]).ok();

    let second = make(dir, "registry.tdb.1", &numbered(b"new", 1));
    let other = make(dir, "idmap2.tdb.1", &numbered(b"key", 1));
    samba(&cluster, &["import"], &[&other, &second]).fails(1, "other records in \"registry.tdb\"");
    assert_eq!(replica_status(&cluster, 0).databases.len(), 1);
    assert_eq!(sequence(&cluster, "registry.tdb"), before);

    samba(&cluster, &["import", "--replace"], &[&other, &second]).ok();
    assert!(sequence(&cluster, "registry.tdb") > before);
    assert_eq!(fetch(&cluster, "registry.tdb", b"old"), None);
    assert_eq!(fetch(&cluster, "registry.tdb", b"new").unwrap(), b"value");
}

#[test]
fn an_import_gives_way_to_a_program_that_writes_meanwhile() {
    if lacks_tools() {
        return;
    }
    let cluster = cluster!(1);
    let file = make(cluster.dir(), "passdb.tdb", &[bare(b"key", b"imported")]);
    let db = connect(&cluster, 0).create_persistent("passdb.tdb").unwrap();
    thread::scope(|scope| {
        let importer = scope.spawn(|| {
            eventually(DEADLINE, || {
                samba(&cluster, &["import", "--replace"], &[&file])
                    .err
                    .contains("changed meanwhile")
            });
        });
        for count in (0_u64..).take_while(|_| !importer.is_finished()) {
            db.store(b"count", &count.to_ne_bytes()).unwrap();
        }
    });
}

#[test]
fn one_bad_file_keeps_all_from_being_imported() {
    if lacks_tools() {
        return;
    }
    let cluster = cluster!(1);
    let (dir, sound) = (cluster.dir(), [headed(b"a key", b"value")]);
    let good = make(dir, "secrets.tdb.0", &sound);
    let damaged = make(dir, "damaged.tdb.0", &sound);
    damage(&damaged, "a key");
    fs::write(dir.join("text.tdb"), "text").unwrap();
    for (bad, code, cause) in [
        (damaged, 1, "damaged.tdb.0\": the file is damaged"),
        (dir.join("text.tdb"), 1, "not a tdb file"),
        (dir.join("missing.tdb"), 1, "No such file"),
        (make(dir, "secrets.tdb.1", &sound), 2, "two files"),
        (make(dir, "passdb.tdb.0.bak", &sound), 1, "its name is neither"),
        (make(dir, "locking.tdb.0", &sound), 1, "temporary databases"),
        (make(dir, "bare.tdb.0", &[bare(b"key", b"value")]), 1, "lacks the header"),
        (make(dir, "headed.tdb", &[headed(SEQUENCE, &[1; 8])]), 1, "have the headers"),
        (make(dir, "high.tdb.0", &[headed(SEQUENCE, &[255; 8])]), 1, "too high"),
        (make(dir, "long.tdb", &[bare(&[1; 4097], b"value")]), 1, "a key of 4097 bytes"),
    ] {
        samba(&cluster, &["import"], &[&good, &bad]).fails(code, cause);
        assert!(replica_status(&cluster, 0).databases.is_empty(), "{bad:?}");
    }

    // Only the cluster knows that this name is taken, and the first file is loaded by then.
    let _temporary = connect(&cluster, 0).attach("taken.tdb").unwrap();
    let taken = make(dir, "taken.tdb.0", &sound);
    let refused = samba(&cluster, &["import"], &[&good, &taken]);
    assert!(refused.code != Some(0) && refused.err.contains("nothing was imported"), "{refused:?}");
    assert_eq!(fetch(&cluster, "secrets.tdb", b"a key"), None);
    samba(&cluster, &["import"], &[&good]).ok();
    assert_eq!(fetch(&cluster, "secrets.tdb", b"a key").unwrap(), b"value");
}
