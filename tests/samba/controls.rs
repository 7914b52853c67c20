//! The controls, bad packets, many connections, and what the operator sees.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::time::SystemTime;

use ctdb_tests::{DEADLINE, ctdb, eventually, run};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::client::control::*;
use super::client::{
    ALL, CALL, CONTROL, Connection, FETCH, HERE, MESSAGE, NO_REPLY, call_packet, control_packet,
    message_packet, packet, word, words,
};
use super::process::{DB, Process, samba_status, start};

#[test]
fn the_controls_describe_the_cluster_by_node_numbers_and_the_files() {
    let Some(mut cluster) = start(3, |_| ()) else { return };
    cluster.stop(1).unwrap();
    let generation = cluster.wait_serving(&[0, 2]).unwrap() as u32;
    let client = &mut Connection::to(&cluster, 2);
    assert_eq!(client.status(GET_NODE, 0), 2);
    assert_eq!(client.status(GET_PID, 0), cluster.pid(2).unwrap());
    assert_eq!(client.control(GET_VNN_MAP, &[]), Some(words(&[generation, 2, 0, 2])));
    let map = client.control(GET_NODE_MAP, &[]).unwrap();
    assert_eq!((map.len(), word(&map, 0)), (4 + 3 * 36, 3));
    for (node, entry) in (0..).zip(map[4..].chunks(36)) {
        assert_eq!((word(entry, 0), word(entry, 4) & 0x39 != 0), (node, node == 1));
        assert_eq!((&entry[8..10], entry[12]), (&2_u16.to_ne_bytes()[..], 127));
    }
    let times = client.control(UPTIME, &[]).unwrap();
    let seconds = |index: usize| u64::from_ne_bytes(times[16 * index..][..8].try_into().unwrap());
    let present = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert_eq!(times.len(), 64);
    assert!([present - 600, seconds(1), seconds(2), seconds(3), seconds(0), present].is_sorted());
    for opcode in TCP_CLIENT {
        client.write(&control_packet(HERE, opcode, 0, NO_REPLY, &[0; 56]));
    }
    client.sync();

    let (db, path) = client.attach(ATTACH, "../locking.tdb");
    assert_eq!(Connection::to(&cluster, 0).attach(ATTACH, "../locking.tdb").0, db);
    let home = path.parent().unwrap();
    assert_eq!(home.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    assert_eq!(client.control(GET_OPEN_FLAGS, &words(&[db])), Some(words(&[0x1c41])));
    for opcode in [SET_READ_ONLY, ENABLE_SEQUENCE, GET_PATH, GET_OPEN_FLAGS] {
        assert!(client.control(opcode, &words(&[db])).is_some());
        assert!(client.control(opcode, &words(&[db ^ 1])).is_none());
    }
    assert_eq!(client.control(GET_OPEN_FLAGS, &words(&[db])), Some(words(&[0x1cc1])));
}

#[test]
fn a_refused_control_gets_an_error_and_one_log_line() {
    let Some(cluster) = start(1, |_| ()) else { return };
    let client = &mut Connection::to(&cluster, 0);
    for _ in 0..3 {
        assert_eq!(client.control(4242, b"data"), None);
        client.write(&control_packet(HERE, 4242, 0, NO_REPLY, &[]));
    }
    for name in [&b"\0"[..], b"\xff\0", b"two\nlines\0", &[&[b'n'; 300][..], b"\0"].concat()] {
        assert_eq!(client.control(ATTACH, name), None);
    }
    client.write(&control_packet(ALL, GET_NODE_MAP, 0, 0, &[]));
    assert_ne!(client.receive().unwrap().0, 0);
    // The srvids are too large to be this process's pid, which would have it fenced.
    let registered = (1 << 40..).take_while(|&srvid| client.status(REGISTER, srvid) == 0);
    assert_eq!(registered.count(), 1023);
    assert_eq!(client.control(PUSH_RECORD, &[]), None);
    cluster.wait_log(0, "persistent handles");
    assert_eq!(cluster.log(0).matches("4242\n").count(), 1);
}

#[test]
fn a_malformed_packet_closes_only_its_connection() {
    let Some(cluster) = start(1, |_| ()) else { return };
    let mut bystander = Process::new(&cluster, 0);
    let (db, good) = (bystander.db, control_packet(HERE, GET_NODE, 0, 0, &[]));
    let with_word = |packet: &[u8], offset: usize, value: u32| {
        [&packet[..offset], &words(&[value]), &packet[offset + 4..]].concat()
    };
    let bad = [
        b"GET / HTTP/1.1\r\n\r\n".into(),
        with_word(&good, 0, 0),
        with_word(&good, 0, 31),
        with_word(&good, 0, u32::MAX),
        with_word(&good, 8, 2),
        with_word(&good, 16, 8),
        with_word(&good, 56, 1),
        packet(CALL, 0, 0, &[]),
        packet(MESSAGE, HERE, 0, &[]),
        packet(CONTROL, HERE, 0, &[]),
        with_word(&message_packet(HERE, 1, b"data"), 40, u32::MAX),
        call_packet(0, db, 5, b"key"),
        call_packet(0, db ^ 1, FETCH, b"key"),
        call_packet(0, db, FETCH, &[0; 4097]),
        control_packet(HERE, ATTACH, 0, 0, b"no end"),
        control_packet(HERE, CHECK_PID_SRVID, 0, 0, &[0; 11]),
        control_packet(HERE, COMMIT, 0, 0, &words(&[db, u32::MAX])),
    ];
    for packet in bad {
        let mut client = Connection::to(&cluster, 0);
        client.write(&[&good[..], &packet, &good].concat());
        assert!(client.receive().is_some() && client.read().is_none(), "{packet:?}");
    }
    cluster.wait_log(0, "its packet is bad");

    // A packet may have padding, and come in parts of any size.
    let padded = [with_word(&good, 0, 64), vec![0; 4]].concat();
    let mut client = Connection::to(&cluster, 0);
    for byte in padded {
        client.write(&[byte]);
        bystander.connection.sync();
    }
    assert!(client.receive().is_some());
    client.write(&good[..40]);
    drop(client);
    eventually(DEADLINE, || samba_status(&cluster, 0).connections == 1);
    bystander.write(b"key", b"value");
}

#[test]
fn a_thousand_connections_are_served_and_show_in_the_status_top_and_the_metrics() {
    let (_, limit) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    if limit < 8192 {
        return ctdb_tests::cannot_run("a hard limit of 8,192 open files");
    }
    setrlimit(Resource::RLIMIT_NOFILE, limit, limit).unwrap();
    let Some(cluster) = start(1, |it| it.metrics = "127.0.0.1:0".parse().ok()) else { return };
    let mut process = Process::new(&cluster, 0).fenced(&cluster);
    let mut clients = Vec::from_iter((0..998).map(|_| Connection::to(&cluster, 0)));
    clients.iter_mut().for_each(|client| client.send(REGISTER, 1 << 40, &[]));
    clients.iter_mut().for_each(|client| assert_eq!(client.receive().unwrap().0, 0));
    process.connection.write(&message_packet(ALL, 1 << 40, b"to all"));
    clients.iter_mut().for_each(|client| assert_eq!(client.message().1, b"to all"));

    let status = samba_status(&cluster, 0);
    assert_eq!((status.processes, status.connections, status.databases.len()), (1, 1000, 1));
    let (database, size) = (&status.databases[0], process.path.metadata().unwrap().len());
    assert_eq!((&*database.name, database.file_bytes), (DB, size));
    let tool = |arguments: &[&str]| run(ctdb!("--socket", cluster.socket(0)).args(arguments));
    assert!(tool(&["status"]).ok().contains("processes 1, databases 1"));
    let frame = tool(&["top", "--count", "1", "--interval", "0.1", "--json"]).json();
    assert!(frame["total"]["clients"].as_u64() > Some(1000), "{frame}");

    cluster.wait_log(0, "/metrics");
    let log = cluster.log(0);
    let address = log.split_once("http://").unwrap().1.split_once('/').unwrap().0;
    let (mut scrape, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    scrape.set_read_timeout(Some(DEADLINE)).unwrap();
    scrape.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    scrape.read_to_string(&mut page).unwrap();
    for line in ["processes 1", "connections 1000", "databases 1", &format!("file_bytes {size}")] {
        assert!(page.contains(&format!("\nctdb_samba_{line}\n")), "{page}");
    }

    drop(clients);
    eventually(DEADLINE, || samba_status(&cluster, 0).connections == 2);
}
