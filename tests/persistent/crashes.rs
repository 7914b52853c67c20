//! Nodes that die, come back, or never do.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use ctdb_tests::cluster;
use ctdbd::cluster::Signal;
use libctdb::Error;

use super::*;

#[test]
fn the_coordinator_is_killed_in_mid_commit_and_each_transaction_counts_once() {
    let mut cluster = cluster!(3);
    create(&cluster);
    let (db, stop, count) = (attach(&cluster, 2), AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        // A transaction that ran twice, or was lost, would fail a precondition.
        let writer = scope.spawn(|| {
            db.store(b"count", b"0").unwrap();
            while !stop.load(Relaxed) {
                let [old, new] = [0, 1].map(|step| (count.load(Relaxed) + step).to_string());
                let mut next = Transaction::new();
                next.expect(b"count", old.as_bytes()).store(b"count", new.as_bytes());
                db.commit(next.store(new.as_bytes(), b"")).unwrap();
                count.fetch_add(1, Relaxed);
            }
        });
        let goes_on = || {
            let seen = count.load(Relaxed);
            eventually(DEADLINE, || count.load(Relaxed) > seen + 10 || writer.is_finished());
        };
        for stops_a_member in [false, true] {
            goes_on();
            // The commit that is then in flight is on some disks, and cannot finish.
            if stops_a_member {
                cluster.signal(1, Signal::SIGSTOP).unwrap();
            }
            cluster.kill(0).unwrap();
            cluster.signal(1, Signal::SIGCONT).unwrap();
            goes_on();
            cluster.up().unwrap();
            settle(&cluster);
        }
        stop.store(true, Relaxed);
    });
    assert_eq!(get(&attach(&cluster, 0), "count"), Some(count.into_inner().to_string()));
    assert_sound(&cluster);
}

#[test]
fn the_data_outlasts_the_death_of_every_node_at_once() {
    let mut cluster = cluster!(3, |config| config.log_kib = 16);
    fill(&create(&cluster), 2000);
    cluster.nodes().into_iter().for_each(|node| cluster.kill(node).unwrap());
    let dir = cluster.dir().to_str().unwrap();
    expect(&cluster, 0, &["cluster", "up", dir, "--daemon", program!("ctdbd")], 0, "3 nodes serve");
    assert_eq!(get(&attach(&cluster, 1), "key1999"), Some(format!("{:0100}", 1999)));
    assert_sound(&cluster);
}

#[test]
fn a_node_that_was_away_catches_up_from_the_log_or_else_by_a_full_copy() {
    let mut cluster = cluster!(2);
    let db = create(&cluster);
    for trims in [false, true] {
        cluster.stop(1).unwrap();
        fill(&db, 3000);
        db.store(b"trims", trims.to_string().as_bytes()).unwrap();
        if trims {
            expect(&cluster, 0, &["persistent", "checkpoint"], 0, "current");
        }
        cluster.up().unwrap();
        assert_eq!(get(&attach(&cluster, 1), "trims"), Some(trims.to_string()));
        assert_eq!(cluster.log(1).contains("received a full copy"), trims);
    }
    assert_sound(&cluster);
}

/// A cluster in which only node 1 runs. Its copy has the value "old", and node 0's has "new".
pub fn with_stale_node() -> TestCluster {
    let mut cluster = cluster!(2);
    let db = create(&cluster);
    db.store(b"key", b"old").unwrap();
    cluster.stop(1).unwrap();
    db.store(b"key", b"new").unwrap();
    cluster.kill(0).unwrap();
    cluster.start(1).unwrap();
    cluster.wait_serving(&[1]).unwrap();
    assert_eq!(wait_until(&cluster, 1, |it| it.stuck).waiting_for, [0]);
    cluster
}

#[test]
fn after_a_full_restart_a_stale_node_says_whom_it_waits_for() {
    let mut cluster = with_stale_node();
    let db = attach(&cluster, 1);
    for error in [db.fetch(b"key").unwrap_err(), db.store(b"key", b"x").unwrap_err()] {
        assert!(matches!(error, Error::Unavailable(why) if why.contains("waiting for node 0")));
    }
    expect(&cluster, 1, &["status"], 0, "waiting for node 0");
    connect(&cluster, 1).attach("temporary").unwrap().store(b"key", b"works").unwrap();
    cluster.up().unwrap();
    assert_eq!(get(&db, "key").unwrap(), "new");
}

#[test]
fn a_node_that_has_never_had_a_database_does_not_take_its_name_for_temporary() {
    let mut cluster = cluster!(2);
    settle(&cluster);
    cluster.stop(1).unwrap();
    create(&cluster).store(b"key", b"value").unwrap();
    cluster.down().unwrap();
    for has_new_disk in [false, true] {
        if has_new_disk {
            fs::remove_dir_all(directory(&cluster, 1)).unwrap();
        }
        cluster.start(1).unwrap();
        cluster.wait_serving(&[1]).unwrap();
        let db = attach(&cluster, 1);
        for error in [db.fetch(b"key").unwrap_err(), db.store(b"key", b"x").unwrap_err()] {
            assert!(matches!(error, Error::Unavailable(why) if why.contains("waiting for node 0")));
        }
        cluster.stop(1).unwrap();
    }
}

#[test]
fn a_node_that_a_force_has_left_out_does_not_serve_alone() {
    let mut cluster = with_stale_node();
    expect(&cluster, 1, &["persistent", "force", "--yes"], 0, "current");
    attach(&cluster, 1).store(b"key", b"forced").unwrap();
    cluster.stop(1).unwrap();
    cluster.start(0).unwrap();
    cluster.wait_serving(&[0]).unwrap();
    assert_eq!(wait_until(&cluster, 0, |it| it.stuck || it.serving).waiting_for, [1]);
    cluster.up().unwrap();
    wait_until(&cluster, 0, |it| it.state == "limbo");
    assert_eq!(get(&attach(&cluster, 1), "key").unwrap(), "forced");
}

/// A cluster in which nodes 0 and 1 wait for node 2. `meanwhile` runs while all are stopped.
fn waiting_for_node_2(meanwhile: impl FnOnce(&TestCluster)) -> TestCluster {
    let mut cluster = cluster!(3);
    create(&cluster).store(b"key", b"precious").unwrap();
    (0..3).for_each(|node| cluster.signal(node, Signal::SIGSTOP).unwrap());
    (0..3).for_each(|node| cluster.kill(node).unwrap());
    meanwhile(&cluster);
    (0..2).for_each(|node| cluster.start(node).unwrap());
    cluster.wait_serving(&[0, 1]).unwrap();
    (0..2).for_each(|node| _ = wait_until(&cluster, node, |it| it.waiting_for == [2]));
    cluster
}

#[test]
fn a_force_that_takes_effect_succeeds_even_on_a_node_whose_copy_it_leaves_out() {
    let cluster = waiting_for_node_2(|cluster| damage(&file(cluster, 1, "checkpoint"), "CTDB"));
    expect(&cluster, 1, &["persistent", "force", "--yes"], 0, "");
    assert_eq!(get(&attach(&cluster, 0), "key").unwrap(), "precious");
}

#[test]
fn a_force_that_a_lost_node_interrupts_is_not_reported_as_failed() {
    let cluster = waiting_for_node_2(|_| ());
    cluster.signal(1, Signal::SIGSTOP).unwrap();
    let (code, said) = ctdb(&cluster, 0, &["persistent", "force", "--yes"]);
    // On a slow machine, the recovery may be over before the force begins.
    assert!(code == 5 && said.contains("may yet take effect") || code == 0, "{code}: {said}");
    cluster.signal(1, Signal::SIGCONT).unwrap();
}

#[test]
fn a_node_with_a_new_disk_does_not_stand_in_for_its_old_one() {
    let mut cluster = with_stale_node();
    fs::remove_dir_all(directory(&cluster, 0)).unwrap();
    cluster.up().unwrap();
    assert_eq!(wait_until(&cluster, 0, |it| it.stuck).waiting_for, [0]);
    expect(&cluster, 0, &["persistent", "force", "--yes"], 0, "current");
    assert_eq!(get(&attach(&cluster, 0), "key").unwrap(), "old");
}

#[test]
fn a_diverged_node_keeps_its_data_in_limbo_until_an_operator_confirms() {
    let mut cluster = with_stale_node();
    expect(&cluster, 1, &["persistent", "force"], 2, "--yes");
    expect(&cluster, 1, &["persistent", "force", "--yes"], 0, "current");
    attach(&cluster, 1).store(b"key", b"forced").unwrap();
    cluster.up().unwrap();
    assert_eq!(wait_until(&cluster, 0, |it| it.stuck).state, "limbo");
    expect(&cluster, 0, &["persistent", "status"], 3, "ctdb persistent discard");
    assert!(matches!(attach(&cluster, 0).fetch(b"key"), Err(Error::Unavailable(_))));
    attach(&cluster, 1).store(b"other", b"the others serve").unwrap();

    let saved = cluster.dir().join("limbo.backup");
    expect(&cluster, 0, &["db", "backup", DB, saved.to_str().unwrap()], 0, "Records: 1.");
    expect(&cluster, 1, &["persistent", "discard", "--yes"], 2, "not in limbo");
    expect(&cluster, 0, &["persistent", "discard", "--yes"], 0, "current");
    assert_eq!(get(&attach(&cluster, 0), "key").unwrap(), "forced");
    expect(&cluster, 0, &["db", "restore", "rescued", saved.to_str().unwrap()], 0, "Restored");
    assert_eq!(get(&connect(&cluster, 1).attach("rescued").unwrap(), "key").unwrap(), "new");
}

#[test]
fn the_bypass_of_a_stopped_daemon_never_shows_what_the_others_have_replaced() {
    let cluster = cluster!(3);
    let db = create(&cluster);
    db.store(b"key", b"old").unwrap();
    let stopped = attach(&cluster, 2);
    assert_eq!(get(&stopped, "key").unwrap(), "old");
    cluster.signal(2, Signal::SIGSTOP).unwrap();
    cluster.wait_serving(&[0, 1]).unwrap();
    db.store(b"key", b"new").unwrap();
    let sent = stopped.client().stats().socket;
    thread::scope(|scope| {
        let reader = scope.spawn(|| get(&stopped, "key"));
        eventually(DEADLINE, || reader.is_finished() || stopped.client().stats().socket > sent);
        cluster.signal(2, Signal::SIGCONT).unwrap();
        assert_eq!(reader.join().unwrap().unwrap(), "new");
    });
}
