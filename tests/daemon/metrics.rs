//! The metrics endpoint.

use std::io::{Read, Write};
use std::net::TcpStream;

use ctdb_tests::{DEADLINE, TestCluster, cluster, ctdb, eventually, run};
use libctdb::Client;

/// A node with metrics on a free port, and their address.
fn node_with_metrics() -> (TestCluster, String) {
    let cluster = cluster!(1, |config| config.metrics = "127.0.0.1:0".parse().ok());
    let address = address_of(&cluster);
    (cluster, address)
}

fn address_of(cluster: &TestCluster) -> String {
    cluster.wait_log(0, "/metrics");
    cluster.log(0).split_once("http://").unwrap().1.split_once('/').unwrap().0.to_owned()
}

fn send(address: &str, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

fn response(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

fn metric(address: &str, name: &str) -> u64 {
    let page = response(send(address, "GET /metrics HTTP/1.1\r\nHost: node\r\n\r\n"));
    assert!(page.starts_with("HTTP/1.1 200 ") && page.ends_with("# EOF\n"), "{page}");
    let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("{name} is not in {page}")).parse::<f64>().unwrap() as u64
}

#[test]
fn metrics_show_each_link_and_each_linked_database() {
    let ((near, address), mut far) = (node_with_metrics(), cluster!(1));
    run(ctdb!("cluster", "link", near.dir(), far.dir())).ok();
    run(ctdb!("--socket", near.socket(0), "db", "create", "a \"name\"", "--linked")).ok();
    let name = far.dir().file_name().unwrap().to_str().unwrap();
    let [up, backlog] = ["up", "backlog"].map(|it| format!("ctdb_site_{it}{{peer=\"{name}\"}}"));
    assert_eq!(metric(&address, &up), 1);

    far.down().unwrap();
    run(ctdb!("--socket", near.socket(0), "delete", "a \"name\"", "key")).ok();
    eventually(DEADLINE, || (metric(&address, &up), metric(&address, &backlog)) == (0, 1));
    assert_eq!(metric(&address, r#"ctdb_linked_tombstones{database="a \"name\""}"#), 1);
}

#[test]
fn metrics_count_what_clients_do_by_the_bypass() {
    let (cluster, address) = node_with_metrics();
    let [db, by_socket] = [true, false].map(|bypass| {
        let client = Client::builder().socket(cluster.socket(0)).bypass(bypass).connect();
        client.unwrap().attach("test").unwrap()
    });
    by_socket.store(b"key", b"one").unwrap();
    let before = metric(&address, "ctdb_bypass_reads_total");
    let start = db.client().stats().bypass;
    eventually(DEADLINE, || db.fetch(b"key").is_ok() && db.client().stats().bypass == start + 20);
    assert!(metric(&address, "ctdb_bypass_reads_total") >= before + 20);
    let timed = metric(&address, "ctdb_request_seconds_count");
    assert!(timed > 0);
    assert_eq!(metric(&address, r#"ctdb_request_seconds_bucket{le="+Inf"}"#), timed);
    assert_eq!(metric(&address, "ctdb_serving"), 1);
    assert_eq!(metric(&address, "ctdb_databases"), 1);
}

#[test]
fn the_longest_turn_is_in_the_statistics_and_the_metrics() {
    let (cluster, address) = node_with_metrics();
    let figures = cluster.stats(0).daemon;
    assert!((1..=figures["longest_turn_us"]).contains(&figures["longest_recent_turn_us"]));
    let page = response(send(&address, "GET /metrics HTTP/1.1\r\n\r\n"));
    for name in ["ctdb_longest_turn_seconds ", "ctdb_longest_recent_turn_seconds "] {
        let seconds = page.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        assert!(seconds.parse::<f64>().unwrap() > 0.0);
    }
}

#[test]
fn metrics_tell_whether_the_persistent_copy_serves() {
    let (_with_copy, address) = node_with_metrics();
    eventually(DEADLINE, || metric(&address, "ctdb_persistent_serving") == 1);
    let cluster = cluster!(1, |config| {
        (config.metrics, config.persistent_dir) = ("127.0.0.1:0".parse().ok(), None);
    });
    assert_eq!(metric(&address_of(&cluster), "ctdb_persistent_serving"), 0);
}

#[test]
fn bad_and_stalled_requests_are_refused_and_keep_nobody_out() {
    let (cluster, address) = node_with_metrics();
    for (request, status) in [
        ("GET / HTTP/1.1\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("\x16\x03\x01\r\n\r\n", "400"),
        (&format!("{:a<8192}", "GET /"), "431"),
    ] {
        assert_eq!(&response(send(&address, request))[9..12], status);
    }
    let stalled = [(); 5].map(|()| send(&address, "GET /met"));
    assert!(cluster.status(0).unwrap().serving);
    assert_eq!(metric(&address, "ctdb_nodes_ok"), 1);
    assert!(stalled.map(response).iter().all(|text| text.starts_with("HTTP/1.1 408 ")));
}

#[test]
fn a_reader_of_plain_text_gets_the_older_format() {
    let (_cluster, address) = node_with_metrics();
    let page = |kinds| {
        response(send(&address, &format!("GET /metrics HTTP/1.1\r\naccept: {kinds}\r\n\r\n")))
    };
    let (older, newer) = (page("text/plain"), page("application/openmetrics-text,text/plain"));
    assert!(older.contains("version=0.0.4") && !older.contains("# EOF"), "{older}");
    assert!(older.contains("# TYPE ctdb_waits_total counter\nctdb_waits_total 0\n"), "{older}");
    assert!(newer.contains("# TYPE ctdb_waits counter\nctdb_waits_total 0\n"), "{newer}");
    assert!(
        newer.contains("# TYPE ctdb_daemon_info gauge\nctdb_daemon_info{node=\"0\","),
        "{newer}"
    );
}
