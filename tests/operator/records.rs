//! Tests of `get`, `put`, `delete` and `locate`.

use std::fs::{self, File};
use std::thread;

use ctdb_tests::{DEADLINE, cluster, eventually, run};
use libctdb::{Condition, MAX_KEY, MAX_RECORD};
use serde_json::json;

use crate::{ask, attach, tool};

#[test]
fn any_bytes_go_in_on_one_node_and_come_out_on_another() {
    let cluster = cluster!(2);
    let (value, file) =
        (Vec::from_iter((0..=255).cycle().take(MAX_RECORD)), cluster.dir().join("in"));
    let put = || run(tool(&cluster, 0, "put --hex db 00ff0a").stdin(File::open(&file).unwrap()));
    fs::write(&file, &value).unwrap();
    assert_eq!(put().ok(), "");
    fs::write(&file, [&value[..], b"!"].concat()).unwrap();
    put().fails(2, "at most");
    assert!(tool(&cluster, 1, "get --hex db 00FF0A").output().unwrap().stdout == value);

    ask(&cluster, 0, "put --hex db 6b ff00").ok();
    assert_eq!(ask(&cluster, 1, "get db k --json").json()["value"], json!({ "hex": "ff00" }));
    ask(&cluster, 0, "get --hex db 6").fails(2, "not hexadecimal");
    ask(&cluster, 0, &format!("locate db {}", "k".repeat(MAX_KEY + 1))).fails(2, "at most");
}

#[test]
fn an_empty_value_is_found_and_a_deleted_one_is_not() {
    let cluster = cluster!(1);
    run(tool(&cluster, 0, "put db key").arg("")).ok();
    assert_eq!(ask(&cluster, 0, "get db key").ok(), "");
    ask(&cluster, 0, "delete db key").ok();
    ask(&cluster, 0, "get db key").fails(6, "no record key");
    ask(&cluster, 0, "delete db key").ok();
    assert_eq!(ask(&cluster, 0, "locate db key").code, Some(6));
}

#[test]
fn locate_neither_moves_a_record_nor_counts_as_an_access() {
    let cluster = cluster!(3, |config| config.migrate_after = 0);
    attach(&cluster, 1, "db").store(b"key", b"value").unwrap();
    let first = ask(&cluster, 1, "locate db key --json").json();
    assert_eq!([&first["dmaster"], &first["value_bytes"], &first["lacount"]], [1, 5, 0]);
    for node in [0, 0, 0, 0, 2, 2, 1] {
        assert_eq!(ask(&cluster, node, "locate db key --json").json(), first);
    }
}

#[test]
fn locate_names_who_holds_and_who_waits() {
    let cluster = cluster!(3);
    let (holder, waiter) =
        (attach(&cluster, 1, "db"), attach(&cluster, 2, "db").with_wait(DEADLINE));
    let (mutex, pid) = (Condition::at_most(1), std::process::id());
    holder.append(b"key", mutex, b"\x1b[2J").unwrap();
    thread::scope(|scope| {
        scope.spawn(|| waiter.append(b"key", mutex, b"next").unwrap());
        let locate = || ask(&cluster, 0, "locate db key --json").json();
        eventually(DEADLINE, || locate()["waiter_count"] == 1);
        let held = json!([{ "node": 1, "pid": pid, "condition": mutex.id(), "data": "\x1b[2J" }]);
        assert_eq!(locate()["pieces"], held);
        let text = ask(&cluster, 0, "locate db key").ok();
        assert!(text.contains(&format!(r#"pid {pid} on node 1: "\x1b[2J" (at most 1)"#)), "{text}");
        assert!(text.contains(&format!("pid {pid} on node 2: next (at most 1)")), "{text}");
        holder.remove(b"key", mutex, b"\x1b[2J").unwrap();
    });
    let _locked = holder.fetch_locked(b"key").unwrap();
    let locked_by = &ask(&cluster, 0, "locate db key --json").json()["locked_by"];
    assert_eq!(locked_by, &json!({ "node": 1, "pid": pid }));
}
