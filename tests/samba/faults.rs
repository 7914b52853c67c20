//! Processes that keep locks, damaged files, and a full ramdisk.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use ctdb_tests::{DEADLINE, TestCluster, eventually, in_namespaces, run};
use ctdbd::cluster::Signal;
use tempfile::TempDir;

use super::client::control::ATTACH;
use super::client::{Connection, FETCH, MIGRATE, call_packet, word, words};
use super::process::{Process, start};
use crate::libtdb::Call;

#[track_caller]
fn wait_incident(cluster: &TestCluster, node: usize, text: &str) {
    let incidents = || cluster.status(node).unwrap().incidents;
    eventually(DEADLINE, || incidents().iter().any(|it| it.message.contains(text)));
}

#[test]
fn a_stopped_process_holds_up_only_its_record_and_is_reported() {
    let Some(cluster) = start(2, |config| config.samba_stall_s = 1) else { return };
    // This holder is not fenced, so the daemon leaves it alive for as long as the test needs.
    let [mut holder, mut neighbour, mut other] = [0, 0, 1].map(|node| Process::new(&cluster, node));
    let record = holder.try_lock(b"held").unwrap();
    holder.tdb.signal(Signal::SIGSTOP);
    let mut waiter = Connection::to(&cluster, 1);
    waiter.write(&call_packet(1, other.db, FETCH, b"held"));
    let pid = holder.tdb.pid();
    wait_incident(&cluster, 0, &format!("process {pid} keeps a needed record of \"test\" locked"));

    for round in [b"before", b"after "] {
        neighbour.write(b"free", round);
        assert_eq!(other.read(b"free"), round);
        cluster.recover(1);
    }
    waiter.sync();
    holder.tdb.signal(Signal::SIGCONT);
    holder.store_and_unlock(b"held", &record, b"late");
    assert_eq!(waiter.call_reply().unwrap().1, b"late");
}

#[test]
fn a_process_that_keeps_a_needed_record_locked_is_killed_and_its_last_store_counts() {
    let Some(cluster) = start(2, |config| config.samba_stall_s = 1) else { return };
    let [mut holder, mut idle] = [(); 2].map(|()| Process::new(&cluster, 0).fenced(&cluster));
    idle.try_lock(b"not needed").unwrap();
    holder.write(b"held", b"stored");
    holder.try_lock(b"held").unwrap();
    holder.tdb.signal(Signal::SIGSTOP);
    assert_eq!(Process::new(&cluster, 1).read(b"held"), b"stored");
    wait_incident(&cluster, 0, "so it was killed");
    eventually(DEADLINE, || holder.tdb.has_ended());
    assert!(!idle.tdb.has_ended());
}

#[test]
fn a_process_is_killed_even_if_its_own_fetch_waits_for_the_lock_that_it_keeps() {
    let Some(cluster) = start(1, |config| config.samba_stall_s = 1) else { return };
    let mut holder = Process::new(&cluster, 0).fenced(&cluster);
    holder.tdb.must(Call::Lock, b"key");
    holder.send_as_child(&cluster, &call_packet(1, holder.db, FETCH, b"key"));
    assert_eq!(holder.connection.call(holder.db, FETCH, b"key").unwrap(), b"");
    eventually(DEADLINE, || holder.tdb.has_ended());
}

#[test]
fn a_process_that_stops_while_it_allocates_is_killed_and_the_file_goes_on() {
    let Some(cluster) = start(1, |config| config.samba_stall_s = 1) else { return };
    let (mut holder, mut other) =
        (Process::new(&cluster, 0).fenced(&cluster), Process::new(&cluster, 0));
    holder.tdb.send(Call::StopInFreeList, b"large", &[]);
    holder.tdb.wait_until_stopped();
    other.write(b"key", b"value");
    eventually(DEADLINE, || holder.tdb.has_ended());
    assert_eq!(cluster.client(0).fetch(b"key").unwrap().value(), Some(&b"value"[..]));
}

#[test]
fn a_holder_that_outlives_its_nodes_stop_costs_only_the_change_to_its_record() {
    let Some(mut cluster) = start(2, |_| ()) else { return };
    // The daemon cannot kill a process that is not fenced, any more than one that hangs in the kernel.
    let [mut staying, mut holder] = [0, 1].map(|node| Process::new(&cluster, node));
    for key in [b"held", b"free"] {
        staying.write(key, b"old");
        holder.write(key, b"new");
    }
    holder.try_lock(b"held").unwrap();
    let generation = cluster.wait_serving(&[0, 1]).unwrap();
    cluster.stop(1).unwrap();
    assert_eq!(cluster.wait_serving(&[0]).unwrap(), generation + 1);
    assert_eq!([staying.read(b"held"), staying.read(b"free")], [b"old", b"new"]);
    cluster.wait_log(1, "1 of Samba's records");
}

#[test]
fn a_damaged_file_ends_its_nodes_processes_and_its_records_fall_back() {
    let Some(cluster) = start(2, |_| ()) else { return };
    let mut other = Process::new(&cluster, 1);
    let damages: [fn(&File, u64); 3] = [
        |file, _| file.set_len(0).unwrap(),
        |file, data| file.set_len(data + 4096).unwrap(),
        |file, data| file.write_all_at(&[0xfc; 400_004], data + 172).unwrap(),
    ];
    for damage in damages {
        other.write(b"key", b"checked out with");
        let mut victim = Process::new(&cluster, 0).fenced(&cluster);
        victim.write(b"key", b"lost");
        let file = File::options().write(true).open(&victim.path).unwrap();
        damage(&file, word(&fs::read(&victim.path).unwrap(), 64).into());
        assert_eq!(other.read(b"key"), b"checked out with");
        eventually(DEADLINE, || victim.tdb.has_ended());
        assert_eq!(victim.connection.read(), None);
    }
    wait_incident(&cluster, 0, "the file is damaged");
    assert_eq!(Process::new(&cluster, 0).read(b"key"), b"checked out with");
}

#[test]
fn a_full_ramdisk_refuses_new_files_and_records_and_loses_none() {
    if crate::libtdb::is_missing() || !in_namespaces() {
        return;
    }
    let ramdisk = TempDir::with_prefix("ctdb-ramdisk-").unwrap();
    run(Command::new("mount").args(["-t", "tmpfs", "-o", "size=32m", "tmpfs"]).arg(ramdisk.path()))
        .ok();
    let cluster = start(2, |config| {
        if config.node.get() == 0 {
            config.ltdb_dir = ramdisk.path().into();
        }
    });
    let cluster = cluster.unwrap();
    let [mut process, mut other] = [0, 1].map(|node| Process::new(&cluster, node));
    let value = |n: u32| words(&[n]).repeat(25_000);
    (0..5).for_each(|n| process.write(&words(&[n]), &value(n)));
    other.write(b"large", &[1; 1 << 20]);

    let filler = ramdisk.path().join("filler");
    fs::write(&filler, vec![0; 32 << 20]).unwrap_err();
    assert_eq!(process.connection.control(ATTACH, b"another\0"), None);
    cluster.wait_log(0, "`ltdb_dir`");
    for function in [FETCH, MIGRATE] {
        assert_eq!(Connection::to(&cluster, 0).call(process.db, function, b"large"), None);
    }
    wait_incident(&cluster, 0, "disconnected");
    (0..5).for_each(|n| assert!(other.read(&words(&[n])) == value(n)));

    fs::remove_file(filler).unwrap();
    eventually(DEADLINE, || {
        Connection::to(&cluster, 0).call(process.db, MIGRATE, b"large").is_some()
    });
    assert!(process.read(b"large") == [1; 1 << 20]);
    assert!(process.connection.control(ATTACH, b"another\0").is_some());
    drop(cluster);
    run(Command::new("umount").arg("--lazy").arg(ramdisk.path())).ok();
}
