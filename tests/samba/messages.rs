//! Messages between Samba's processes, and their checks of each other.

use ctdb_tests::{DEADLINE, eventually};
use ctdbd::cluster::Signal;

use super::client::control::{CHECK_PID_SRVID, DEREGISTER, PROCESS_EXISTS};
use super::client::{ALL, Connection, HERE, control_packet, message_packet, words};
use super::process::{Process, samba_status, start};

const SRVID: u64 = 0xfe00_0000_0000_0001;

fn send_check(asker: &mut Connection, node: u32, pid: u32, srvid: Option<u64>) {
    let opcode = if srvid.is_some() { CHECK_PID_SRVID } else { PROCESS_EXISTS };
    let data = Vec::from_iter(
        words(&[pid]).into_iter().chain(srvid.into_iter().flat_map(u64::to_ne_bytes)),
    );
    asker.write(&control_packet(node, opcode, 0, 0, &data));
}

fn exists(asker: &mut Connection, node: u32, pid: u32, srvid: Option<u64>) -> bool {
    send_check(asker, node, pid, srvid);
    asker.receive().unwrap().0 == 0
}

#[test]
fn messages_reach_just_their_destination_in_order_through_recoveries() {
    let Some(cluster) = start(3, |_| ()) else { return };
    let nodes = [0, 1, 1, 2];
    let mut readers = nodes.map(|node| Connection::to(&cluster, node).registered(SRVID));
    let mut sender = Connection::to(&cluster, 0);
    let dests = [ALL, HERE, 0, 1, 2, 3, 64, u32::MAX];
    let dest = |n: u32| dests[n as usize % dests.len()];
    let data = |n: u32| words(&[n]).repeat(n as usize % 7 * 50);
    std::thread::scope(|scope| {
        let recoveries = scope.spawn(|| (0..3).for_each(|node| _ = cluster.recover(node)));
        let mut sent = 0;
        while sent == 0 || !recoveries.is_finished() {
            let batch = sent..sent + 40;
            for n in batch.clone() {
                sender.write(&message_packet(dest(n), SRVID + 1, b"for nobody"));
                sender.write(&message_packet(dest(n), SRVID, &data(n)));
            }
            for (reader, node) in readers.iter_mut().zip(nodes) {
                let meant = [ALL, node as u32, if node == 0 { HERE } else { ALL }];
                for n in batch.clone().filter(|&n| meant.contains(&dest(n))) {
                    assert_eq!(reader.message(), (SRVID, data(n)));
                }
            }
            sent = batch.end;
        }
    });

    let [_, reader, ..] = readers;
    let mut reader = reader.registered(SRVID + 2);
    assert_eq!(reader.status(DEREGISTER, SRVID), 0);
    assert_ne!(reader.status(DEREGISTER, SRVID), 0);
    // A program such as smbcontrol exits as soon as it has sent.
    sender.write(&[SRVID, SRVID + 2].map(|srvid| message_packet(1, srvid, b"last")).concat());
    drop(sender);
    assert_eq!(reader.message(), (SRVID + 2, b"last".into()));
}

#[test]
fn a_client_that_never_reads_is_disconnected_and_holds_nobody_up() {
    let Some(cluster) = start(1, |_| ()) else { return };
    let [mut deaf, mut reader] = [(); 2].map(|()| Connection::to(&cluster, 0).registered(SRVID));
    let data = vec![7; 1 << 20];
    for _ in 0..70 {
        reader.write(&message_packet(ALL, SRVID, &data));
        assert!(reader.message().1 == data);
    }
    cluster.wait_log(0, "bytes unread");
    while deaf.read().is_some() {}
    drop(deaf);
    eventually(DEADLINE, || samba_status(&cluster, 0).connections == 1);
}

#[test]
fn a_process_exists_on_its_own_node_until_it_ends() {
    let Some(cluster) = start(2, |_| ()) else { return };
    let process = Process::new(&cluster, 1).fenced(&cluster);
    let pid = process.tdb.pid();
    let mut askers = [0, 1].map(|node| Connection::to(&cluster, node));
    std::thread::scope(|scope| {
        let recoveries = scope.spawn(|| (0..2).for_each(|node| _ = cluster.recover(node)));
        while !recoveries.is_finished() {
            askers.iter_mut().for_each(|asker| assert!(exists(asker, 1, pid, Some(pid.into()))));
        }
    });
    for asker in &mut askers {
        assert!(exists(asker, 1, pid, None));
        assert!(!exists(asker, 1, pid, Some(SRVID)));
        assert!([0, 2, 64, u32::MAX].iter().all(|&node| !exists(asker, node, pid, None)));
    }
    assert!(exists(&mut askers[1], HERE, pid, None));
    drop(process);
    eventually(DEADLINE, || askers.iter_mut().all(|asker| !exists(asker, 1, pid, None)));
}

#[test]
fn a_check_on_a_silent_node_waits_until_the_node_answers_or_is_excluded() {
    let Some(cluster) = start(3, |_| ()) else { return };
    let mut process = Process::new(&cluster, 2).fenced(&cluster);
    let (pid, mut asker) = (process.tdb.pid(), Connection::to(&cluster, 0));
    cluster.without_storage(|| {
        cluster.signal(2, Signal::SIGSTOP).unwrap();
        send_check(&mut asker, 2, pid, None);
        eventually(DEADLINE, || !cluster.status(0).unwrap().serving);
        asker.sync();
        cluster.signal(2, Signal::SIGCONT).unwrap();
        assert_eq!(asker.receive().unwrap().0, 0);
    });

    cluster.wait_serving(&[0, 1, 2]).unwrap();
    cluster.signal(2, Signal::SIGSTOP).unwrap();
    assert!(!exists(&mut asker, 2, pid, None));
    let state = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    cluster.signal(2, Signal::SIGCONT).unwrap();
    assert!(state.contains(") T ") || state.contains(") Z "), "the process still runs: {state}");
    eventually(DEADLINE, || process.tdb.has_ended());
}
