//! Clients of the plain datagram socket.

use std::fs;
use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{chown, symlink};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Command;

use bytes::{Bytes, BytesMut};
use ctdb_protocol::DbId;
use ctdb_protocol::limits::{MAX_PACKET, MAX_RECORD};
use ctdb_protocol::message::{Body, Message, Op, Reply, Session, Status};
use ctdb_tests::{
    Child, DEADLINE, RawClient, Shim, TestCluster, as_child, cannot_run, cluster, eventually,
};
use nix::errno::Errno;
use nix::libc::ucred;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessage, MsgFlags, send, sendmsg};
use nix::unistd::geteuid;

use super::clients::take_mutex;
use crate::{assert_refused, stopped_cluster};

const FETCH: Op = Op::Fetch { after: None };

fn datagram_socket(cluster: &TestCluster, node: usize) -> PathBuf {
    cluster.socket(node).with_file_name("ctdb.dgram")
}

fn send_packet(client: &RawClient, packet: &[u8]) {
    send(client.as_fd().as_raw_fd(), packet, MsgFlags::empty()).unwrap();
}

/// Sends a HELLO from `socket`, which the daemon answers whether or not it is the first.
fn send_hello(socket: &UnixDatagram, daemon: &Path) {
    let (mut packet, hello) = (BytesMut::new(), Body::Session(Session::Hello { version: 1 }));
    Message::local(DbId(0), 0, hello).encode(&mut packet);
    socket.send_to(&packet, daemon).unwrap();
}

#[test]
fn answers_stay_with_their_sender_when_its_path_leads_elsewhere() {
    let cluster = cluster!(1);
    let daemon = datagram_socket(&cluster, 0);
    let [path, other] = ["client", "other"].map(|name| daemon.with_file_name(name));
    let [socket, bystander] = [&path, &other].map(|path| UnixDatagram::bind(path).unwrap());
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    bystander.set_nonblocking(true).unwrap();
    for target in [&other, &daemon, &other] {
        send_hello(&socket, &daemon);
        assert!(socket.recv(&mut [0; 512]).unwrap() > 0);
        fs::remove_file(&path).unwrap();
        symlink(target, &path).unwrap();
    }
    assert!(bystander.recv(&mut [0; 512]).is_err());
}

#[test]
fn a_new_sender_is_refused_if_its_path_is_a_link() {
    let cluster = cluster!(1);
    let daemon = datagram_socket(&cluster, 0);
    let path = daemon.with_file_name("client");
    let socket = UnixDatagram::bind(&path).unwrap();
    fs::remove_file(&path).unwrap();
    symlink(&daemon, &path).unwrap();
    send_hello(&socket, &daemon);
    cluster.wait_log(0, "it is not a socket of user");
}

#[test]
fn a_new_sender_is_refused_if_its_address_is_another_users() {
    if !geteuid().is_root() {
        return cannot_run("root");
    }
    let cluster = cluster!(2);
    let daemon = datagram_socket(&cluster, 0);
    let path = daemon.with_file_name("client");
    let socket = UnixDatagram::bind(&path).unwrap();
    chown(&path, Some(61_000), None).unwrap();
    send_hello(&socket, &daemon);
    cluster.wait_log(0, "it is not a socket of user 0");

    let client = RawClient::connect(datagram_socket(&cluster, 1));
    let stranger = ucred { pid: std::process::id() as i32, uid: 61_000, gid: 0 }.into();
    let (fd, control) = (client.as_fd().as_raw_fd(), [ControlMessage::ScmCredentials(&stranger)]);
    sendmsg::<()>(fd, &[IoSlice::new(b"mine")], &control, MsgFlags::empty(), None).unwrap();
    cluster.wait_log(1, "user 0 has a session at its address");
}

#[test]
fn both_sockets_serve_the_same_records_up_to_the_largest() {
    let cluster = cluster!(2);
    let mut client = RawClient::dial(datagram_socket(&cluster, 0)).unwrap();
    assert_refused(client.call(RawClient::request("key", FETCH)), Status::INVALID, "HELLO");
    assert_eq!(client.hello().client.pid(), std::process::id());
    let value = Bytes::from_iter((0..MAX_RECORD).map(|n| (n % 251) as u8));
    client.store("key", value.clone());
    assert!(RawClient::connect(cluster.socket(1)).fetch("key") == Some(value.clone()));
    assert!(client.fetch("key") == Some(value));
}

#[test]
fn a_sender_that_is_bound_to_a_path_and_not_connected_gets_every_answer() {
    let cluster = cluster!(1);
    let daemon = datagram_socket(&cluster, 0);
    let socket = UnixDatagram::bind(daemon.with_file_name("client")).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    let hello = Body::Session(Session::Hello { version: 1 });
    for reqid in 0..300 {
        let body = if reqid == 0 { hello.clone() } else { RawClient::request("key", FETCH) };
        let mut packet = BytesMut::new();
        Message::local(DbId::of("raw"), reqid, body).encode(&mut packet);
        socket.send_to(&packet, &daemon).unwrap();
    }
    let (mut frames, mut packet) = (ctdb_protocol::wire::Frames::default(), vec![0; MAX_PACKET]);
    let mut answered = Vec::new();
    while answered.len() < 300 {
        let (length, from) = socket.recv_from(&mut packet).unwrap();
        assert_eq!(from.as_pathname(), Some(&*daemon));
        frames.push(&packet[..length]);
        while let Some(frame) = frames.pop().unwrap() {
            answered.extend(Message::reqid_of(&frame));
        }
    }
    answered.sort_unstable();
    assert_eq!(answered, Vec::from_iter(0..300));
}

#[test]
fn a_sender_is_gone_with_its_process_though_another_keeps_the_socket() {
    if let Some(mut parent) = as_child() {
        let mut client = RawClient::connect(parent.receive());
        assert!(take_mutex(&mut client));
        let socket = client.as_fd().try_clone_to_owned().unwrap();
        let mut heir = Command::new("cat").stdout(socket).spawn().unwrap();
        parent.send("held");
        heir.wait().unwrap();
        return;
    }
    let cluster = cluster!(1);
    let mut child = Child::spawn(datagram_socket(&cluster, 0).display());
    assert_eq!(child.receive(), "held");
    let mut rival = RawClient::connect(cluster.socket(0));
    assert!(!take_mutex(&mut rival));
    child.kill();
    eventually(DEADLINE, || take_mutex(&mut rival));
}

#[test]
fn a_session_ends_with_an_empty_datagram_a_closed_socket_or_the_daemon() {
    let mut cluster = cluster!(1);
    let [mut first, mut second] = [0; 2].map(|_| RawClient::connect(datagram_socket(&cluster, 0)));
    assert!(take_mutex(&mut first) && !take_mutex(&mut second));
    send_packet(&first, &[]);
    assert_eq!(first.receive(), None);
    eventually(DEADLINE, || take_mutex(&mut second));

    first.hello();
    drop(second);
    eventually(DEADLINE, || take_mutex(&mut first));
    cluster.stop(0).unwrap();
    assert_eq!(first.receive(), None);
    assert!(!datagram_socket(&cluster, 0).exists());
}

#[test]
fn senders_that_do_not_read_stall_nobody() {
    let cluster = cluster!(1);
    let path = datagram_socket(&cluster, 0);
    let mut client = RawClient::connect(&path);
    client.store("large", vec![7; 1 << 20]);
    let mut deaf = Vec::from_iter((0..40).map(|_| RawClient::connect(&path)));
    for sender in &mut deaf {
        (0..20).for_each(|_| sender.send(RawClient::request("large", FETCH)));
    }
    // Each of these would be answered, if the sender were not ignored after the first.
    let babbler = RawClient::dial(&path).unwrap();
    (0..20_000).for_each(|_| send_packet(&babbler, &[0xff; 4]));

    assert_eq!(client.fetch("large").unwrap().len(), 1 << 20);
    for _ in 0..20 {
        assert!(matches!(deaf[0].receive().unwrap().body, Body::Reply(Reply::Fetched { .. })));
    }
}

#[test]
fn a_process_cannot_fill_a_small_send_buffer_however_many_sockets_it_leaves_unread() {
    if let Some(mut parent) = as_child() {
        let path = parent.receive();
        let mut deaf = Vec::from_iter((0..600).map(|_| RawClient::dial(&path).unwrap()));
        for sender in &mut deaf {
            sender.send(Body::Session(Session::Hello { version: 1 }));
            sender.send(RawClient::request("large", FETCH));
        }
        parent.send("sent");
        parent.receive();
        return;
    }
    let Some(shim) = Shim::load() else { return };
    let cluster = shim.with("small-buffers", || cluster!(1));
    let path = datagram_socket(&cluster, 0);
    let mut client = RawClient::connect(&path);
    client.store("large", vec![7; 1 << 16]);
    let mut child = Child::spawn(path.display());
    assert_eq!(child.receive(), "sent");
    assert_eq!(client.fetch("large").unwrap().len(), 1 << 16);
    assert_eq!(RawClient::connect(&path).fetch("large").unwrap().len(), 1 << 16);
}

#[test]
fn bad_datagrams_get_a_reason_and_leave_nothing_behind() {
    let cluster = cluster!(1);
    let path = datagram_socket(&cluster, 0);
    let mut client = RawClient::connect(&path);
    let (pipe, end) = std::io::pipe().unwrap();
    let (packet, passed) = (vec![0; 2 * MAX_PACKET], [end.as_raw_fd()]);
    let (fd, control) = (client.as_fd().as_raw_fd(), [ControlMessage::ScmRights(&passed)]);
    match sendmsg::<()>(fd, &[IoSlice::new(&packet)], &control, MsgFlags::empty(), None) {
        // From Linux 6.16 on, the daemon has the kernel refuse descriptors.
        Err(Errno::EPERM) => send_packet(&client, &packet),
        sent => _ = sent.unwrap(),
    }
    drop(end);
    assert_refused(client.receive().unwrap().body, Status::INVALID, "a packet is above");
    assert_eq!(client.receive(), None);
    let closed = &mut [PollFd::new(pipe.as_fd(), PollFlags::empty())];
    eventually(DEADLINE, || poll(closed, PollTimeout::ZERO) == Ok(1));

    UnixDatagram::unbound().unwrap().send_to(b"from nowhere", &path).unwrap();
    cluster.wait_log(0, "bind its socket");
}

#[test]
fn a_node_serves_though_the_datagram_sockets_path_is_taken() {
    let mut cluster = stopped_cluster(1);
    fs::write(datagram_socket(&cluster, 0), "mine").unwrap();
    cluster.up().unwrap();
    cluster.wait_log(0, "there is no datagram socket");
    assert_eq!(fs::read(datagram_socket(&cluster, 0)).unwrap(), b"mine");
}
