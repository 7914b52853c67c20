//! Tests of `databases`, `dump` and `wipe`.

use std::io::{self, BufRead, BufReader};
use std::process::Stdio;
use std::thread;

use ctdb_tests::{DEADLINE, TestCluster, cluster};
use ctdbd::admin::{Request, Stats};
use ctdbd::inquiry::{Blob, Count, Page, Question, ScanPosition};
use libctdb::{Condition, Database, Event, MAX_KEY, Operation};
use serde_json::json;

use crate::{Background, ask, attach, tool, under_load};

/// Stores the records `key<n>`, each with the value `value<n>`.
fn fill(db: &Database, numbers: impl Iterator<Item = usize>) {
    let mut queue = db.client().queue().unwrap();
    for chunk in Vec::from_iter(numbers).chunks(1000) {
        for n in chunk {
            let (key, value) = (format!("key{n}"), format!("value{n}"));
            queue.submit(0, db, key.as_bytes(), Operation::Store(value.as_bytes())).unwrap();
        }
        while queue.pending() > 0 {
            assert!(matches!(queue.wait(DEADLINE), Some(Event::Completed(_, Ok(_)))));
        }
    }
}

#[track_caller]
fn assert_dumps(cluster: &TestCluster, node: usize, count: usize) {
    let dump = ask(cluster, node, "dump db").ok();
    let mut lines = Vec::from_iter(dump.lines());
    let mut expected = Vec::from_iter((0..count).map(|n| format!("key{n} value{n}")));
    lines.sort_unstable();
    expected.sort_unstable();
    assert!(lines == expected, "{} lines for {count} records", lines.len());
}

fn migrations(cluster: &TestCluster) -> u64 {
    let stats = |node| cluster.admin::<Stats>(node, &Request::Stats).unwrap();
    cluster.running().into_iter().map(|node| stats(node).core["migrations_in"]).sum()
}

#[test]
fn a_dump_shows_each_record_once_whatever_copies_there_are() {
    let cluster = cluster!(3);
    let dbs = [0, 1, 2].map(|node| attach(&cluster, node, "db"));
    for (node, db) in dbs.iter().enumerate() {
        fill(db, (node..4000).step_by(node + 1));
        (0..100).for_each(|n| drop(db.fetch(format!("key{n}").as_bytes()).unwrap()));
    }
    dbs[2].store(b"deleted", b"").and_then(|()| dbs[1].delete(b"deleted")).unwrap();
    fill(&attach(&cluster, 1, "other"), 5000..5010);
    assert_dumps(&cluster, 2, 4000);

    let listed = ask(&cluster, 0, "getdbmap --json").json();
    let listed = listed["databases"].as_array().unwrap().iter();
    let listed = Vec::from_iter(listed.map(|it| json!([it["name"], it["kind"], it["records"]])));
    assert_eq!(listed, [json!(["db", "temporary", 4000]), json!(["other", "temporary", 10])]);
    ask(&cluster, 0, "dump bd").fails(6, "no database \"bd\"");
}

#[test]
fn a_dump_shows_each_record_once_while_they_migrate() {
    let cluster = cluster!(3, |config| config.migrate_after = 0);
    let dbs = [0, 1, 2].map(|node| attach(&cluster, node, "db"));
    fill(&dbs[0], 0..2000);
    let mut turns = dbs.iter().cycle();
    under_load(
        || fill(turns.next().unwrap(), 0..2000),
        || {
            let before = migrations(&cluster);
            ctdb_tests::eventually(DEADLINE, || {
                assert_dumps(&cluster, 1, 2000);
                migrations(&cluster) > before + 20_000
            });
        },
    );
}

#[test]
fn a_dump_has_long_keys_large_values_and_pieces() {
    let cluster = cluster!(2);
    let db = attach(&cluster, 1, "db");
    // As JSON, each of these keys takes 24 KiB.
    (1..=30).for_each(|byte| db.store(&[byte; MAX_KEY], b"").unwrap());
    db.store(b"\xff", &vec![b'x'; 3 << 20]).unwrap();
    db.append(b"", Condition::ALWAYS, b"piece").unwrap();

    let dump = ask(&cluster, 0, "catdb db --json").ok();
    let records: Vec<serde_json::Value> =
        dump.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let find = |key| records.iter().find(|it| it["key"] == key).unwrap();
    assert_eq!(records.len(), 32);
    assert_eq!(find(json!({ "hex": "ff" }))["value"].as_str().unwrap().len(), 3 << 20);
    let pieces_only = find(json!(""));
    assert!(pieces_only["value"].is_null() && pieces_only["pieces"][0]["data"] == "piece");
}

#[test]
fn a_dump_fails_if_a_recovery_cuts_in() {
    let cluster = cluster!(2);
    fill(&attach(&cluster, 0, "db"), 0..30_000);
    let mut dump = tool(&cluster, 0, "dump db --json");
    let mut dump = Background::start(dump.stdout(Stdio::piped()).stderr(Stdio::piped()));
    // The dump has begun, and cannot end while the pipe is full.
    let mut output = BufReader::new(dump.0.stdout.take().unwrap());
    output.read_line(&mut String::new()).unwrap();
    ask(&cluster, 0, "recover").ok();
    assert!(io::read_to_string(output).unwrap().ends_with("\"exit\":3}\n"));
    dump.finish().fails(3, "a recovery cut in");
}

#[test]
fn a_saturated_daemon_that_dumps_a_large_database_is_not_taken_for_dead() {
    const RECORDS: usize = 150_000;
    let cluster = cluster!(2);
    let generation = cluster.status(0).unwrap().generation;
    fill(&attach(&cluster, 0, "db"), 0..RECORDS);
    let client = libctdb::Client::builder().socket(cluster.socket(0)).bypass(false).connect();
    let flooded = client.unwrap().attach("flood").unwrap();
    under_load(
        || fill(&flooded, 0..1000),
        || {
            thread::scope(|scope| {
                for node in [0, 0, 1] {
                    let cluster = &cluster;
                    scope.spawn(move || assert_dumps(cluster, node, RECORDS));
                }
            });
        },
    );
    assert_eq!(cluster.wait_serving(&[0, 1]).unwrap(), generation);
}

#[test]
fn a_scan_from_a_place_that_is_nonsense_ends() {
    let cluster = cluster!(1);
    fill(&attach(&cluster, 0, "db"), 0..100);
    let generation = cluster.status(0).unwrap().generation;
    for (shard, length) in [(usize::MAX, 0), (0, 1), (0, 9000)] {
        let from = ScanPosition { shard, cursor: Blob(vec![0xff; length]) };
        let ask = Request::Ask { node: None, question: Question::Count { generation, from } };
        assert_eq!(cluster.admin::<Page<Count>>(0, &ask).unwrap().next, None);
    }
}

#[test]
fn a_database_keeps_its_name_when_the_node_that_made_it_has_left() {
    let mut cluster = cluster!(1);
    ask(&cluster, 0, "put db key value").ok();
    cluster.add_node().unwrap();
    cluster.stop(0).unwrap();
    cluster.wait_serving(&[1]).unwrap();
    assert_eq!(ask(&cluster, 1, "databases --json").json()["databases"][0]["name"], "db");
}

#[test]
fn a_wipe_empties_one_database_for_good() {
    let mut cluster = cluster!(3);
    for node in 0..3 {
        fill(&attach(&cluster, node, "db"), (node..3000).step_by(node + 1));
    }
    ask(&cluster, 0, "put other key value").ok();
    assert_eq!(ask(&cluster, 1, "wipe db --json").json()["deleted"], 3000);
    cluster.wait_log(1, "wipes the database \"db\"");

    cluster.kill(2).unwrap();
    cluster.wait_serving(&[0, 1]).unwrap();
    assert_dumps(&cluster, 0, 0);
    assert_eq!(ask(&cluster, 1, "get other key").ok(), "value");
}
