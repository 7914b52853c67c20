//! Reads, writes and transactions while nothing fails.

use std::io::Write;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use ctdb_tests::cluster;
use libctdb::{Error, MAX_KEY, MAX_RECORD};

use super::*;

#[test]
fn a_store_is_read_at_once_on_every_node_and_by_the_bypass() {
    let cluster = cluster!(3);
    create(&cluster);
    let dbs = [0, 1, 2].map(|node| attach(&cluster, node));
    for round in 0..150 {
        let value = round.to_string();
        dbs[round % 3].store(b"key", value.as_bytes()).unwrap();
        dbs.iter().for_each(|db| assert_eq!(get(db, "key"), Some(value.clone())));
    }
    dbs[1].delete(b"key").unwrap();
    assert_eq!(get(&dbs[2], "key"), None);
    eventually(DEADLINE, || {
        let before = dbs[2].client().stats().bypass;
        get(&dbs[2], "key").is_none() && dbs[2].client().stats().bypass > before
    });
}

#[test]
fn keys_and_values_of_every_size_come_back_whole() {
    let cluster = cluster!(2);
    let (db, other) = (create(&cluster), attach(&cluster, 1));
    let sizes = [(0, 0), (1, 5000), (480, 1), (481, 70_000), (MAX_KEY, MAX_RECORD)];
    for (key, value) in sizes.map(|(key, value)| (vec![7; key], vec![9; value])) {
        db.store(&key, &value).unwrap();
        assert!(other.fetch(&key).unwrap().value() == Some(&value[..]));
    }
    let mut too_large = Transaction::new();
    too_large.store(b"a", &vec![0; MAX_RECORD]).store(b"b", &vec![0; MAX_RECORD]);
    assert!(matches!(db.commit(&too_large), Err(Error::TooLarge(_))));
    assert!(
        matches!(db.fetch_locked(b"a"), Err(Error::Invalid(why)) if why.contains("transaction"))
    );
    assert_sound(&cluster);
}

#[test]
fn transactions_from_all_nodes_lose_no_update_and_show_no_half() {
    let cluster = cluster!(3);
    create(&cluster);
    let number = |db: &Database, key| get(db, key).map_or(0, |text| text.parse::<u32>().unwrap());
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let add = |db: Database| {
            let mut added = 0;
            while added < 30 {
                let (rsn, next) =
                    (db.fetch(b"a").unwrap().rsn(), (number(&db, "a") + 1).to_string());
                let mut both = Transaction::new();
                both.expect_rsn(b"a", rsn)
                    .store(b"a", next.as_bytes())
                    .store(b"b", next.as_bytes());
                match db.commit(&both) {
                    Err(Error::Unmet(_)) => {}
                    result => added += result.map(|_| 1).unwrap(),
                }
            }
        };
        let dbs = [0, 1, 2].map(|node| attach(&cluster, node));
        let writers = dbs.clone().map(|db| scope.spawn(move || add(db)));
        let done = &done;
        scope.spawn(move || {
            while !done.load(Ordering::Relaxed) {
                assert!(number(&dbs[1], "a") <= number(&dbs[2], "b"));
                thread::yield_now();
            }
        });
        let results = writers.map(|writer| writer.join());
        done.store(true, Ordering::Relaxed);
        assert!(results.iter().all(Result::is_ok));
    });
    assert_eq!(number(&attach(&cluster, 0), "b"), 90);
}

#[test]
fn a_watch_ends_when_another_node_stores() {
    let cluster = cluster!(2);
    let (db, other) = (create(&cluster), attach(&cluster, 1));
    assert!(matches!(other.watch(b"key", 0, Duration::from_millis(1)), Err(Error::Timeout(_))));
    let watcher = thread::spawn(move || other.watch(b"key", 0, DEADLINE).unwrap());
    db.store(b"key", b"news").unwrap();
    assert_eq!(watcher.join().unwrap().value(), Some(&b"news"[..]));
}

#[test]
fn a_name_is_temporary_or_persistent_and_never_both() {
    let cluster = cluster!(2);
    create(&cluster);
    let locks = connect(&cluster, 1).attach("locks").unwrap();
    locks.store(b"key", b"kept").unwrap();
    expect(
        &cluster,
        0,
        &["db", "create", "locks", "--persistent"],
        2,
        "used as a temporary database",
    );
    assert_eq!(get(&connect(&cluster, 0).attach("locks").unwrap(), "key").unwrap(), "kept");
    assert!(matches!(locks.commit(&Transaction::new()), Err(Error::Invalid(_))));
    expect(&cluster, 1, &["db", "create", DB, "--persistent"], 2, "exists already");
}

#[test]
fn an_old_temporary_handle_follows_its_name_when_that_becomes_persistent() {
    let mut cluster = cluster!(1);
    let old = connect(&cluster, 0).attach(DB).unwrap();
    cluster.down().unwrap();
    cluster.up().unwrap();
    let new = create(&cluster);
    eventually(DEADLINE, || old.store(b"key", b"lasts").is_ok());
    old.store(b"key", b"lasts too").unwrap();
    assert_eq!(get(&new, "key").unwrap(), "lasts too");
}

#[test]
fn the_tool_and_its_shell_commit_transactions() {
    let cluster = cluster!(2);
    expect(&cluster, 1, &["db", "create", DB, "--persistent"], 0, "Created");
    let first = ["db", "commit", DB, "expect-missing", "a", "put", "a", "1", "put", "b", "2"];
    expect(&cluster, 0, &first, 0, "Committed");
    expect(&cluster, 0, &first, 1, "step 1, on \"a\", is not met");
    expect(&cluster, 0, &["db", "commit", DB, "put", "a"], 2, "no whole step");
    expect(
        &cluster,
        0,
        &["db", "commit", "usres", "delete", "a"],
        6,
        "no such persistent database",
    );

    let mut shell = Command::new(program!("ctdb"));
    shell.env("CTDB_SOCKET", cluster.socket(1)).arg("shell");
    let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let script = "get users a\nput users c 3\ncommit users expect c 3 delete a\n\
                  commit users expect c 4 delete b\nget users a\ndelete users c\nget users b\n";
    shell.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    let said = String::from_utf8(shell.wait_with_output().unwrap().stdout).unwrap();
    let words: Vec<_> = said.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(words, ["ok", "ok", "ok", "conflict", "not-found", "ok", "ok"]);
    expect(&cluster, 0, &["db", "list", "--json"], 0, "\"records\":1,");
}

#[test]
fn commands_for_temporary_databases_do_not_call_a_persistent_one_missing() {
    let cluster = cluster!(1);
    create(&cluster).store(b"alice", b"1").unwrap();
    for command in [&["locate", DB, "alice"][..], &["dump", DB], &["wipe", DB]] {
        expect(&cluster, 0, command, 2, "is persistent");
    }
}

#[test]
fn a_temporary_name_with_no_clients_and_no_records_can_become_persistent() {
    let cluster = cluster!(2);
    expect(&cluster, 1, &["get", "read", "key"], 6, "no record");
    expect(&cluster, 1, &["put", "written", "key", "value"], 0, "");
    let bystander = connect(&cluster, 1).attach("other").unwrap();
    expect(&cluster, 0, &["db", "create", "read", "--persistent"], 0, "Created");
    expect(&cluster, 0, &["db", "create", "written", "--persistent"], 2, "temporary database");
    bystander.store(b"key", b"value").unwrap();
    assert_eq!(bystander.client().stats().losses, 0);

    expect(&cluster, 1, &["wipe", "written"], 0, "Deleted 1");
    eventually(DEADLINE, || ctdb(&cluster, 0, &["db", "create", "written", "--persistent"]).0 == 0);
}

#[test]
fn a_database_is_listed_dumped_copied_through_a_pipe_and_dropped() {
    let cluster = cluster!(2);
    create(&cluster);
    let script = |text: &str| {
        let mut shell = Command::new("sh");
        shell.env("CTDB_SOCKET", cluster.socket(1)).current_dir(cluster.dir());
        ctdb_tests::run(shell.args(["-ec", text, program!("ctdb")])).ok()
    };
    let puts: String = (0..100).map(|n| format!(" put k{n} {n}")).collect();
    assert_eq!(script(&format!("echo commit users {puts} | $0 shell")), "ok\n");
    assert_eq!(script("$0 list users k9 | head -3"), "k9\nk90\nk91\n");
    assert_eq!(script("$0 put t b 1; $0 put t a 2; $0 list t"), "a\nb\n");
    expect(&cluster, 0, &["list", "usres"], 6, "no database");
    expect(&cluster, 0, &["db", "dump", DB], 0, "k42 42\n");
    expect(&cluster, 0, &["databases"], 0, "persistent");
    let restored = script("$0 db backup users - | $0 db restore twin -; test ! -e ./-");
    script("$0 db backup users - | $0 db restore twin /dev/stdin");
    assert!(script("! echo | $0 db inspect - 2>&1").contains("standard input is damaged"));
    assert!(restored.starts_with("Restored \"twin\". Records: 100."), "{restored}");

    expect(&cluster, 0, &["db", "grant", DB, "everyone", "read"], 0, "read");
    expect(&cluster, 0, &["db", "drop", DB], 2, "--yes");
    expect(&cluster, 0, &["db", "drop", DB, "--yes"], 0, "Dropped");
    for command in [&["db", "dump", DB][..], &["put", DB, "k", "v"], &["db", "drop", DB, "--yes"]] {
        expect(&cluster, 0, command, 6, "dropped");
    }
    assert!(!ctdb(&cluster, 0, &["db", "list"]).1.contains(DB));
    expect(&cluster, 0, &["db", "create", DB, "--persistent"], 0, "Created");
    expect(&cluster, 0, &["db", "list", "--json"], 0, r#""records":0,"rights":[]"#);
    let restored = script(
        "$0 db drop users --yes; $0 db backup twin - | $0 db restore users -; $0 get users k7",
    );
    assert!(restored.ends_with("\n7"), "{restored}");
}
