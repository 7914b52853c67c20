//! Clients that are many, greedy, confused or dead.

use std::os::fd::{AsFd, AsRawFd};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use bytes::Bytes;
use ctdb_protocol::ConditionId;
use ctdb_protocol::limits::{MAX_PACKET, MAX_RECORD};
use ctdb_protocol::message::{Body, Op, Reply, Session, Status};
use ctdb_tests::{Child, DEADLINE, RawClient, as_child, cannot_run, cluster, eventually};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{MsgFlags, send};

use crate::{assert_refused, command, daemon_in_shell, stopped_cluster};

const FETCH: Op = Op::Fetch { after: None };

pub fn take_mutex(client: &mut RawClient) -> bool {
    let (condition, data) = (ConditionId::at_most(1), Bytes::from("mine"));
    matches!(
        client.run("mutex", Op::Append { condition, data, checked_at: None }),
        Reply::Appended(_)
    )
}

#[test]
fn a_bad_message_gets_an_error_and_the_connection_goes_on() {
    let cluster = cluster!(1);
    let mut client = RawClient::dial(cluster.socket(0)).unwrap();
    let hello = |version| Body::Session(Session::Hello { version });
    assert_refused(client.call(RawClient::request("key", FETCH)), Status::INVALID, "HELLO");
    assert_refused(client.call(hello(0)), Status::INVALID, "version 0");
    assert_eq!(client.hello().client.pid(), std::process::id());
    assert_refused(client.call(hello(1)), Status::INVALID, "only once");
    assert_refused(client.call(Body::Unknown(999)), Status::INVALID, "operation 999");
    assert_refused(client.call(Body::Reply(Reply::Removed)), Status::INVALID, "only daemons");
    let long_key = RawClient::request(&"k".repeat(5000), FETCH);
    assert_refused(client.call(long_key), Status::TOO_LARGE, "5000 bytes");

    let mut cut = client.encode(RawClient::request("key", FETCH));
    cut[..4].copy_from_slice(&30u32.to_be_bytes());
    client.send_bytes(&cut[..34]).unwrap();
    assert_refused(client.answer(), Status::INVALID, "past the end");

    for name in [String::new(), "x".repeat(256), "\x1b[2J".into()] {
        let answer = client.call(Body::Session(Session::Attach(name)));
        assert_refused(answer, Status::INVALID, "no database name");
    }
    let attached = client.call(Body::Session(Session::Attach("locking.tdb".into())));
    assert_eq!(attached, Body::Session(Session::Attached));
}

#[test]
fn a_stream_that_cannot_be_framed_ends_with_the_reason() {
    let cluster = cluster!(1);
    for (packet, cause) in [(vec![0xff; 4], "above the limit"), (vec![0; 2 * MAX_PACKET], "packet")]
    {
        let mut client = RawClient::connect(cluster.socket(0));
        send(client.as_fd().as_raw_fd(), &packet, MsgFlags::empty()).unwrap();
        assert_refused(client.receive().unwrap().body, Status::INVALID, cause);
        assert_eq!(client.receive(), None);
    }
}

#[test]
fn a_client_is_gone_with_its_process_though_another_keeps_the_socket() {
    if let Some(mut parent) = as_child() {
        let mut client = RawClient::connect(parent.receive());
        assert!(take_mutex(&mut client));
        // `cat` keeps the socket open until the test closes the channel, its standard input.
        let socket = client.as_fd().try_clone_to_owned().unwrap();
        let mut heir = Command::new("cat").stdout(socket).spawn().unwrap();
        parent.send("held");
        heir.wait().unwrap();
        return;
    }
    let cluster = cluster!(2);
    let mut child = Child::spawn(cluster.socket(0).display());
    assert_eq!(child.receive(), "held");
    let mut rival = RawClient::connect(cluster.socket(1));
    assert!(!take_mutex(&mut rival));
    child.kill();
    eventually(DEADLINE, || take_mutex(&mut rival));
}

#[test]
fn closing_a_connection_releases_its_pieces_and_no_others_of_the_process() {
    let cluster = cluster!(1);
    let [mut holder, mut rival, bystander] = [0; 3].map(|_| RawClient::connect(cluster.socket(0)));
    assert!(take_mutex(&mut holder));
    drop(bystander);
    eventually(DEADLINE, || cluster.status(0).unwrap().clients == 3);
    assert!(!take_mutex(&mut rival));
    drop(holder);
    eventually(DEADLINE, || take_mutex(&mut rival));
}

#[test]
fn a_client_that_reads_late_gets_every_answer_and_one_that_never_does_is_disconnected() {
    let cluster = cluster!(1);
    let mut client = RawClient::connect(cluster.socket(0));
    client.store("large", vec![7; MAX_RECORD / 16]);
    let fetch = RawClient::request("large", FETCH);
    let fetches: Vec<u8> = (0..200).flat_map(|_| client.encode(fetch.clone())).collect();

    client.send_bytes(&fetches).unwrap();
    for _ in 0..200 {
        assert!(matches!(client.receive().unwrap().body, Body::Reply(Reply::Fetched { .. })));
    }
    assert_eq!(client.fetch("large").unwrap().len(), MAX_RECORD / 16);

    assert!((0..100_000).any(|_| client.send_bytes(&fetches).is_err()));
    cluster.wait_log(0, "does not read its answers");
    assert!(RawClient::connect(cluster.socket(0)).fetch("large").is_some());
}

#[test]
fn large_requests_that_wait_are_bounded() {
    let cluster = cluster!(1);
    let [mut holder, mut writer] = [0; 2].map(|_| RawClient::connect(cluster.socket(0)));
    let lock = Op::FetchLocked { lock_ms: DEADLINE.as_millis() as u32, after: None };
    assert!(matches!(holder.run("key", lock), Reply::Locked(_)));

    let store = RawClient::request("key", Op::Store { value: vec![7; 15 << 20].into() });
    (0..9).for_each(|_| writer.send(store.clone()));
    assert_refused(writer.answer(), Status::OVERFLOW, "large requests");
    drop(holder);
    for _ in 0..8 {
        assert!(matches!(writer.receive().unwrap().body, Body::Reply(Reply::Stored(_))));
    }
    assert!(matches!(writer.call(store), Body::Reply(Reply::Stored(_))));
}

#[test]
fn a_flood_from_one_client_starves_no_other() {
    let cluster = cluster!(2);
    let mut flooder = RawClient::connect(cluster.socket(0));
    let drain = flooder.as_fd().try_clone_to_owned().unwrap();
    let mut drain = Command::new("cat").stdin(drain).stdout(Stdio::null()).spawn().unwrap();
    let ping = command(r#"{"command": "ping"}"#);
    let burst: Vec<u8> = (0..1000).flat_map(|_| flooder.encode(ping.clone())).collect();

    let (done, bursts) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) && bursts.fetch_add(1, Relaxed) < 100_000 {
                flooder.send_bytes(&burst).unwrap();
            }
            assert!(done.load(Relaxed), "the other client got no turn");
        });
        eventually(DEADLINE, || bursts.load(Relaxed) > 10);
        let mut client = RawClient::connect(cluster.socket(0));
        (0..50).for_each(|n| client.store(&n.to_string(), "value"));
        done.store(true, Relaxed);
    });
    drain.kill().and_then(|()| drain.wait()).unwrap();
}

#[test]
fn four_thousand_clients_take_little_memory() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let count = 4000;
    if hard < count as u64 + 500 {
        return cannot_run("a hard limit of 4,500 open files");
    }
    let cluster = cluster!(1);
    // This leaves out the LTDB and the program's text.
    let private_kib = || cluster.memory_kib(0, "RssAnon");
    let before = private_kib();

    let mut clients: Vec<_> = (0..count).map(|_| RawClient::connect(cluster.socket(0))).collect();
    clients.iter_mut().for_each(|client| client.store("key", vec![7; 20_000]));
    clients.iter_mut().for_each(|client| assert!(client.fetch("key").is_some()));
    assert_eq!(cluster.status(0).unwrap().clients, count + 1);
    let each = (private_kib() - before) as f64 / count as f64;
    assert!(each < 4.0, "{each} KiB for each client");
}

#[test]
fn clients_beyond_the_descriptor_limit_wait_for_room() {
    let cluster = stopped_cluster(1);
    let mut daemon =
        daemon_in_shell(&cluster, 0, "ulimit -n 150;").stderr(Stdio::null()).spawn().unwrap();
    eventually(DEADLINE, || cluster.status(0).is_ok_and(|status| status.serving));

    let mut first = RawClient::connect(cluster.socket(0));
    let crowd: Vec<_> = (0..120).map(|_| RawClient::dial(cluster.socket(0)).unwrap()).collect();
    let mut last = RawClient::dial(cluster.socket(0)).unwrap();
    eventually(DEADLINE, || {
        format!("{:?}", first.call(command(r#"{"command": "status"}"#))).contains("LimitNOFILE")
    });
    // A recovery opens files on the shared storage, so the daemon must have kept descriptors free.
    let recovered = first.call(command(r#"{"command": "recover"}"#));
    assert!(matches!(recovered, Body::Session(_)), "{recovered:?}");
    drop(crowd);
    last.hello();
    assert!(daemon.wait().unwrap().success());
}
