//! The JSON fields, flags and exit codes of the released commands, which scripts rely on.
//!
//! The tests `tool`, `operator` and `persistent` check what the commands do.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use ctdb_tests::{TestCluster, cluster, ctdb, program, run};
use serde_json::{Value, json};

use crate::{await_current_copies, run_json};

/// In a shape, these stand for any value of a type.
const INTEGER: &str = "<integer>";
const NUMBER: &str = "<number>";
const TEXT: &str = "<text>";
const LIST: &str = "<list>";
const ANY: &str = "<any>";

/// Whether `value` has this shape. An object may have more fields than its shape names.
fn fits(value: &Value, shape: &Value) -> bool {
    match (value, shape) {
        (Value::Object(fields), Value::Object(shapes)) => {
            shapes.iter().all(|(name, shape)| fields.get(name).is_some_and(|it| fits(it, shape)))
        }
        (Value::Array(items), Value::Array(shapes)) => {
            items.len() == shapes.len() && items.iter().zip(shapes).all(|(a, b)| fits(a, b))
        }
        _ => match shape.as_str() {
            Some(INTEGER) => value.is_u64(),
            Some(NUMBER) => value.is_number(),
            Some(TEXT) => value.is_string(),
            Some(LIST) => value.is_array(),
            Some(ANY) => true,
            _ => value == shape,
        },
    }
}

/// Runs a command on node 0, and checks its exit code and the shape of each line that it prints.
///
/// `DIR` in the command stands for the cluster's directory.
#[track_caller]
fn assert_prints(cluster: &TestCluster, command: &str, code: i32, shapes: &[Value]) {
    let command = command.replace("DIR", cluster.dir().to_str().unwrap());
    let ran = run_json(program!("ctdb"), cluster.socket(0), &command);
    let lines = Value::from_iter(ran.out.lines().map(|line| line.parse::<Value>().unwrap()));
    let is_right = ran.code == Some(code) && fits(&lines, &shapes.into());
    assert!(is_right, "`{command}` should give {code} and {}, but {ran:?}", json!(shapes));
}

#[track_caller]
fn succeeds(cluster: &TestCluster, command: &str, shape: Value) {
    assert_prints(cluster, command, 0, &[shape]);
}

#[track_caller]
fn fails(cluster: &TestCluster, command: &str, code: i32) {
    assert_prints(cluster, command, code, &[json!({ "error": TEXT, "exit": code })]);
}

#[test]
fn commands_about_nodes() {
    let it = &cluster!(2);
    let recovery = json!({ "cause": TEXT, "duration_ms": NUMBER, "ago_s": NUMBER });
    let nodes =
        [0, 1].map(|n| json!({ "node": n, "address": TEXT, "vnn": INTEGER, "state": "ok" }));
    let status = json!({
        "node": 0, "pid": INTEGER, "version": TEXT, "uptime_s": NUMBER, "state": "serving",
        "serving": true, "generation": INTEGER, "master": 0, "nodes": nodes,
        "last_recovery": recovery, "clients": INTEGER, "vnnmap": TEXT, "ltdb": TEXT,
        "ramdisk": ANY, "incidents": LIST, "disagreements": [], "trouble": null,
    });
    succeeds(it, "status", status);
    succeeds(it, "nodestatus all", json!({ "ok": true, "nodes": nodes }));
    succeeds(it, "nodestatus", json!({ "ok": true, "nodes": [nodes[0]] }));
    let listed = [0, 1].map(|n| json!({ "node": n, "address": TEXT }));
    succeeds(it, "listnodes", json!({ "nodes": listed }));
    succeeds(it, "uptime", json!({ "node": 0, "uptime_s": NUMBER, "last_recovery": recovery }));
    succeeds(it, "ping --node 1", json!({ "node": 1, "pid": it.pid(1), "time_us": NUMBER }));
    let latency = json!({ "count": INTEGER, "sum_ns": INTEGER, "buckets": LIST });
    let stats =
        json!({ "node": 1, "core": {}, "link": {}, "store": {}, "daemon": {}, "latency": latency });
    succeeds(it, "stats -n 1", stats);
    succeeds(it, "recover", json!({ "generation": INTEGER, "duration_ms": NUMBER }));
    succeeds(it, "reload", json!({ "generation": INTEGER, "changed": false }));

    // The socket reserves the new node's port.
    let absent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = absent.local_addr().unwrap().to_string();
    let added = json!({ "node": 7, "address": address, "serving": false, "generation": INTEGER });
    succeeds(it, &format!("node add 7 {address}"), added);
    let with_absent = json!({ "ok": false, "nodes": [{}, {}, { "node": 7, "state": "absent" }] });
    assert_prints(it, "nodestatus all", 3, &[with_absent]);
    let removed = json!({ "node": 7, "address": ANY, "serving": ANY, "generation": INTEGER });
    succeeds(it, "node remove 7", removed);
}

#[test]
fn commands_about_records() {
    let it = &cluster!(2);
    succeeds(it, "put db key value", json!({ "stored": "key", "bytes": 5 }));
    succeeds(it, "get db key", json!({ "rsn": INTEGER, "value": "value", "pieces": [] }));
    let location = json!({
        "exists": true, "lmaster": INTEGER, "dmaster": 0, "rsn": INTEGER, "laccessor": ANY,
        "lacount": INTEGER, "value_bytes": 5, "locked_by": null, "read_copies": ANY,
        "pieces": [], "piece_count": 0, "waiters": [], "waiter_count": 0,
    });
    succeeds(it, "locate db key", location);
    let database =
        json!({ "name": "db", "id": TEXT, "kind": "temporary", "records": 1, "bytes": INTEGER });
    succeeds(it, "databases", json!({ "databases": [database] }));
    let record =
        json!({ "key": "key", "kind": TEXT, "rsn": INTEGER, "value": "value", "pieces": [] });
    succeeds(it, "dump db", record);
    succeeds(it, "delete --hex db ff", json!({ "deleted": { "hex": "ff" } }));
    succeeds(it, "wipedb db", json!({ "deleted": 1 }));
    fails(it, "get db key", 6);

    let script = it.dir().join("script");
    std::fs::write(&script, "put db key value\nget db key\nclose db key 1\n").unwrap();
    let script = std::fs::File::open(script).unwrap();
    let out = run(ctdb!("--socket", it.socket(0), "--json", "shell").stdin(script)).ok();
    let answers = Value::from_iter(out.lines().map(|line| line.parse::<Value>().unwrap()));
    let shapes = ["ok", "ok", "not-held"].map(|answer| json!({ "answer": answer, "detail": ANY }));
    assert!(fits(&answers, &json!(shapes)), "{answers}");
}

#[test]
fn the_flags_of_run_and_the_piece_that_it_holds() {
    let it = &cluster!(1);
    let mut holder = ctdb!("--socket", it.socket(0), "run", "--patience", "60")
        .args(["--kill-after", "1", "jobs", "key", "--", "sh", "-c", "echo; exec cat"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    BufReader::new(holder.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
    let piece = json!({ "node": 0, "pid": INTEGER, "condition": INTEGER, "data": ANY });
    succeeds(it, "get jobs key", json!({ "value": null, "pieces": [piece] }));
    for flags in ["--no-wait", "--nonblock", "-n --shared", "--timeout 0.01", "-w 0.01"] {
        fails(it, &format!("run {flags} jobs key -- true"), 7);
    }
    let other_code = "run -n --conflict-exit-code 75 --hex jobs 6b6579 -- true";
    assert_eq!(run_json(program!("ctdb"), it.socket(0), other_code).code, Some(75));
    drop(holder.stdin.take());
    holder.wait().unwrap();
}

#[test]
fn commands_that_measure() {
    let it = &cluster!(1);
    let client = json!({
        "workload": "fill", "client": 0, "ops": 10, "ops_per_s": NUMBER, "p50_us": NUMBER,
        "p99_us": NUMBER, "max_us": NUMBER, "bypass_share": NUMBER,
    });
    succeeds(it, "bench fill 10 DIR/node0/ctdb.sock", client);
    let rates = json!({
        "ops_per_s": NUMBER, "bypass_share": ANY, "migrations_per_s": NUMBER, "p50_ns": ANY,
        "p99_ns": ANY, "remote_per_s": NUMBER, "waits_per_s": NUMBER, "clients": INTEGER,
        "records": INTEGER,
    });
    let frame = json!({ "total": rates, "nodes": [rates], "hot_keys": LIST, "scanned_all": true });
    succeeds(it, "top --count 1 --interval 0.1", frame);
}

#[test]
fn commands_about_persistent_databases() {
    let it = &cluster!(1);
    await_current_copies(it);
    succeeds(it, "db create users --persistent", json!({ "name": "users", "persistent": true }));
    succeeds(it, "db commit users expect-missing a put a 1", json!({ "transaction": INTEGER }));
    fails(it, "db commit users expect a 2 delete a", 1);
    let grant = json!({ "name": "users", "user": "everyone", "rights": "read" });
    succeeds(it, "db grant users everyone read", grant);
    let users = json!({ "name": "users", "records": 1, "checksum": TEXT, "rights": [["everyone", "read"]] });
    succeeds(it, "db list", json!({ "databases": [users] }));
    for command in
        ["db backup users DIR/saved", "db inspect DIR/saved", "db restore users DIR/saved"]
    {
        succeeds(it, command, users.clone());
    }
    let status = json!({
        "node": 0, "state": "current", "serving": true, "stuck": false, "trouble": null,
        "waiting_for": [], "copies": [0], "format": INTEGER, "transaction": INTEGER,
        "checkpoint": INTEGER, "log_start": INTEGER, "incident": null, "mirror": null,
        "databases": [users],
    });
    succeeds(it, "persistent status", status.clone());
    succeeds(it, "persistent checkpoint", status);
    let copy = json!({ "node": 0, "transaction": INTEGER, "checksum": TEXT, "damage": null });
    succeeds(it, "persistent verify", json!({ "sound": true, "copies": [copy], "unchecked": [] }));
    fails(it, "persistent force", 2);
    fails(it, "persistent discard", 2);
}

#[test]
fn commands_that_set_clusters_up() {
    let it = &TestCluster::create(1, program!("ctdbd"), |_| ());
    let made = json!({ "vnnmap": TEXT, "key_file": TEXT, "nodes": ANY });
    succeeds(it, "init --key-file DIR/key DIR/map 127.0.0.1", made);
    succeeds(it, "init --keep-key DIR/map2 127.0.0.1", json!({ "vnnmap": TEXT, "nodes": ANY }));
    succeeds(it, "init --afresh DIR/map", json!({ "generation": INTEGER }));
    succeeds(it, "mirror key DIR/mirror.key", json!({ "key_file": TEXT }));
    let mirror = "mirror create DIR/mirror --peer 127.0.0.1:1 --key-file DIR/mirror.key";
    succeeds(it, mirror, json!({ "config": TEXT, "socket": TEXT }));

    let daemon = program!("ctdbd");
    let shape = json!({ "generation": INTEGER, "nodes": [0], "sockets": [it.socket(0)] });
    let printed = run(ctdb!("--json", "cluster", "up", it.dir(), "--daemon", daemon)).json();
    assert!(fits(&printed, &shape), "{printed}");
    succeeds(it, "cluster down DIR", json!({ "stopped": [0] }));
    fails(it, "status", 3);
}
