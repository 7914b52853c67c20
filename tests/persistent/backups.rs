//! Backups, and the files of version 1, which every release must open.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use ctdb_tests::cluster;

use super::*;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/persistent-v1").join(name)
}

#[test]
fn a_backup_is_of_one_moment_while_writes_go_on() {
    let cluster = cluster!(2);
    let (db, path, done) = (create(&cluster), cluster.dir().join("backup"), AtomicBool::new(false));
    fill(&db, 20_000);
    // These two keys come first and last in the backup, and always have the same value.
    let stamp = |n: u64| {
        let n = n.to_string();
        db.commit(Transaction::new().store(b"a", n.as_bytes()).store(b"z", n.as_bytes())).unwrap()
    };
    stamp(0);
    thread::scope(|scope| {
        scope.spawn(|| (1..).take_while(|_| !done.load(Relaxed)).map(stamp).count());
        let saved = admin::save(&connect(&cluster, 1), DB, &path);
        done.store(true, Relaxed);
        assert_eq!(saved.unwrap().records, 20_002);
    });
    db.commit(Transaction::new().store(b"later", b"").delete(b"key7")).unwrap();
    let other = attach(&cluster, 1);
    expect(&cluster, 0, &["db", "restore", DB, path.to_str().unwrap()], 0, "Records: 20002.");
    assert_eq!(get(&other, "a"), get(&other, "z"));
    assert!(get(&other, "later").is_none() && get(&other, "key7").is_some());
    expect(&cluster, 0, &["db", "backup", DB, path.to_str().unwrap()], 1, "exists already");
    assert_sound(&cluster);
}

#[test]
fn a_damaged_backup_is_refused_before_anything_changes() {
    let cluster = cluster!(1);
    create(&cluster).store(b"key", b"kept").unwrap();
    let (sound, path) = (fs::read(fixture("users.backup")).unwrap(), cluster.dir().join("backup"));
    let flipped = (0..sound.len()).map(|at| {
        let mut bytes = sound.clone();
        bytes[at] ^= 0x10;
        bytes
    });
    let cut = (0..sound.len()).map(|len| sound[..len].to_vec());
    let client = connect(&cluster, 0);
    for bytes in flipped.chain(cut).chain([sound.repeat(2)]) {
        fs::write(&path, bytes).unwrap();
        assert!(admin::restore(&client, DB, &path).unwrap_err().to_string().contains("is damaged"));
    }
    expect(&cluster, 0, &["db", "restore", DB, path.to_str().unwrap()], 1, "is damaged");
    assert_eq!(replica_status(&cluster, 0).transaction, 2);
}

#[track_caller]
fn assert_holds_the_fixture(cluster: &TestCluster) {
    let db = attach(cluster, 0);
    let values = ["alice", "bob", "carol", "empty", &"k".repeat(500)].map(|key| get(&db, key));
    let expected = [Some("1001"), None, Some("1002"), Some(""), Some("long")];
    assert_eq!(values.each_ref().map(Option::as_deref), expected);
    let listed = replica_status(cluster, 0).databases.remove(0);
    assert_eq!((listed.records, listed.rights), (4, vec![("1000".into(), "read,change".into())]));
    assert_sound(cluster);
}

#[test]
fn a_backup_of_version_1_is_restored() {
    let cluster = cluster!(1);
    expect(
        &cluster,
        0,
        &["db", "restore", DB, fixture("users.backup").to_str().unwrap()],
        0,
        "Records: 4.",
    );
    assert_holds_the_fixture(&cluster);
}

#[test]
fn a_database_of_version_1_is_opened() {
    let mut cluster = TestCluster::create(1, program!("ctdbd"), |_| ());
    let directory = directory(&cluster, 0);
    std::os::unix::fs::DirBuilderExt::mode(&mut fs::DirBuilder::new(), 0o700)
        .create(&directory)
        .unwrap();
    for entry in fs::read_dir(fixture("node")).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), directory.join(entry.file_name())).unwrap();
    }
    cluster.up().unwrap();
    assert_holds_the_fixture(&cluster);
}

#[test]
fn a_restore_whose_client_has_gone_leaves_no_records_on_any_disk() {
    use ctdb_protocol::DbId;
    use ctdb_protocol::persistent::{Change, Step};

    const SIZE: u64 = 8 << 20;
    let cluster = cluster!(2);
    create(&cluster);
    let (client, draft) = (connect(&cluster, 1), DbId(7));
    let set = Step::Set { key: "key".into(), value: Some(vec![1; SIZE as usize].into()) };
    admin::commit(&client, draft, Change::Draft { target: DbId::of(DB) }).unwrap();
    admin::commit(&client, draft, Change::Write { steps: vec![set] }).unwrap();
    let used = |node| -> u64 {
        use std::os::unix::fs::MetadataExt;
        let files = fs::read_dir(directory(&cluster, node)).unwrap();
        files.filter_map(|it| Some(it.ok()?.metadata().ok()?.blocks() * 512)).sum()
    };
    assert!(used(0) > SIZE);
    drop(client);
    eventually(DEADLINE, || used(0) + used(1) < SIZE);
    assert_sound(&cluster);
}
