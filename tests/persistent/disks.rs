//! Disks that fill up, and files that rot.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use ctdb_tests::{cannot_run, cluster};
use libctdb::Error;

use super::*;

#[test]
fn a_full_disk_refuses_commits_by_name_and_loses_nothing() {
    let mut cluster = TestCluster::create(2, program!("ctdbd"), |_| ());
    let (small, script) = (directory(&cluster, 1), cluster.dir().join("small-disk"));
    fs::create_dir(&small).unwrap();
    let mount = format!("mount -t tmpfs -o size=16m,mode=711 none {small:?}");
    if !Command::new("unshare")
        .args(["-Urm", "sh", "-c", &mount])
        .status()
        .is_ok_and(|it| it.success())
    {
        return cannot_run("`unshare`, and permission to mount in a user namespace");
    }
    let daemon = program!("ctdbd");
    let text = format!(
        "#!/bin/sh\ncase \"$*\" in *node1*) ;; *) exec {daemon:?} \"$@\" ;; esac\n\
         exec unshare -Urm sh -c '{mount} && exec \"$0\" \"$@\"' {daemon:?} \"$@\"\n"
    );
    // `cp` writes the script. If this process did, a child that another test forks meanwhile would
    // inherit the open file, and running the script would fail with ETXTBSY.
    fs::write(script.with_extension("txt"), text).unwrap();
    assert!(
        Command::new("cp")
            .arg(script.with_extension("txt"))
            .arg(&script)
            .status()
            .unwrap()
            .success()
    );
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    *cluster = ctdbd::cluster::LocalCluster::open(cluster.dir()).unwrap().with_program(script);
    cluster.up().unwrap();
    let db = create(&cluster);
    db.store(b"key", b"before").unwrap();
    assert_eq!(get(&attach(&cluster, 1), "key").unwrap(), "before");

    let filler = format!("/proc/{}/root{}/filler", cluster.pid(1).unwrap(), small.display());
    assert!(fs::File::create(&filler).unwrap().write_all(&vec![1; 17 << 20]).is_err());
    for node in [0, 1] {
        let error = attach(&cluster, node).store(b"key", b"refused").unwrap_err();
        assert!(
            matches!(&error, Error::NoSpace(why) if why.contains("node 1 has no room")),
            "{error}"
        );
        assert_eq!(get(&attach(&cluster, node), "key").unwrap(), "before");
    }
    expect(&cluster, 1, &["status"], 0, "found no room here");
    fs::remove_file(filler).unwrap();
    db.store(b"other", b"after").unwrap();
    assert_sound(&cluster);

    // Node 0 had the refused transactions on its disk, and they must not come back.
    cluster.stop(1).unwrap();
    db.store(b"alone", b"").unwrap();
    cluster.kill(0).unwrap();
    cluster.up().unwrap();
    assert_eq!(get(&attach(&cluster, 0), "key").unwrap(), "before");
}

#[test]
fn a_damaged_record_is_never_returned_and_its_copy_is_rebuilt() {
    let cluster = cluster!(2);
    create(&cluster).store(b"key", b"precious").unwrap();
    let db = attach(&cluster, 1);
    assert_eq!(get(&db, "key").unwrap(), "precious");
    damage(&file(&cluster, 1, "copy-"), "precious");
    assert_eq!(get(&db, "key").unwrap(), "precious");
    assert!(replica_status(&cluster, 1).incident.unwrap().contains("rebuilt from the log"));
    assert_sound(&cluster);
}

#[test]
fn a_record_with_a_damaged_key_does_not_look_missing() {
    let cluster = cluster!(1);
    let db = create(&cluster);
    db.store(b"precious", b"value").unwrap();
    damage(&file(&cluster, 0, "copy-"), "precious");
    assert_eq!(get(&db, "precious").unwrap(), "value");
}

#[test]
fn a_copy_that_is_cut_short_is_rebuilt() {
    let cluster = cluster!(1);
    create(&cluster).store(b"key", b"value").unwrap();
    let client = Client::builder().socket(cluster.socket(0)).bypass(false).connect().unwrap();
    fs::File::create(file(&cluster, 0, "copy-")).unwrap();
    assert_eq!(get(&client.attach(DB).unwrap(), "key").unwrap(), "value");
    assert!(replica_status(&cluster, 0).incident.unwrap().contains("cut short"));
}

#[test]
fn a_log_that_is_lost_after_a_clean_stop_is_missed() {
    let mut cluster = cluster!(1);
    create(&cluster).store(b"key", b"value").unwrap();
    cluster.down().unwrap();
    fs::remove_file(file(&cluster, 0, "log-")).unwrap();
    cluster.up().unwrap();
    assert_eq!(wait_until(&cluster, 0, |it| it.stuck || it.serving).state, "damaged");
}

#[test]
fn a_hung_disk_is_named_and_costs_no_client_its_locks() {
    let cluster = cluster!(1);
    let db = create(&cluster);
    let locks = db.client().attach("locks").unwrap();
    let locked = locks.with_lock_timeout(10 * DEADLINE).fetch_locked(b"key").unwrap();
    // The sweep opens this FIFO to read it, and so waits for a writer that never comes.
    let checkpoint = file(&cluster, 0, "checkpoint");
    fs::remove_file(&checkpoint).unwrap();
    nix::unistd::mkfifo(&checkpoint, nix::sys::stat::Mode::S_IRWXU).unwrap();
    std::thread::scope(|scope| {
        let sweep = scope.spawn(|| admin::verify(db.client()));
        wait_until(&cluster, 0, |it| it.state == "stalled");
        expect(&cluster, 0, &["persistent", "status"], 3, "for its disk");
        let error = db.store(b"key", b"value").unwrap_err();
        assert!(matches!(error, Error::OutcomeUnknown(why) if why.contains("node 0 has waited")));
        assert!(sweep.join().unwrap().is_err());
    });
    locked.unlock().unwrap();
}

#[test]
fn the_other_nodes_commit_while_a_disk_hangs_and_its_copy_catches_up_afterwards() {
    let cluster = cluster!(2);
    create(&cluster).store(b"key", b"old").unwrap();
    // Node 0 is the coordinator.
    let (hung, sound) = (attach(&cluster, 0), attach(&cluster, 1));
    assert_eq!(get(&hung, "key").unwrap(), "old");
    let locks = hung.client().attach("locks").unwrap();
    let locked = locks.with_lock_timeout(10 * DEADLINE).fetch_locked(b"key").unwrap();
    let (checkpoint, kept) = (file(&cluster, 0, "checkpoint"), cluster.dir().join("kept"));
    let fifo = cluster.dir().join("fifo");
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    fs::rename(&checkpoint, &kept).unwrap();
    fs::hard_link(&fifo, &checkpoint).unwrap();
    let sweeper = connect(&cluster, 1);
    std::thread::scope(|scope| {
        scope.spawn(|| admin::verify(&sweeper));
        wait_until(&cluster, 0, |it| it.state == "stalled");
        sound.store(b"key", b"new").unwrap();
    });
    let error = hung.fetch(b"key").unwrap_err().to_string();
    assert!(error.contains("node 0 waits for its disk"), "{error}");

    fs::rename(kept, checkpoint).unwrap();
    drop(fs::File::create(fifo).unwrap());
    eventually(DEADLINE, || replica_status(&cluster, 0).serving);
    assert_eq!(get(&hung, "key").unwrap(), "new");
    assert_sound(&cluster);
    locked.unlock().unwrap();
}

#[test]
fn the_sweep_finds_and_repairs_damage_in_each_kind_of_file() {
    let mut cluster = cluster!(3);
    let db = create(&cluster);
    db.store(b"first", b"checkpointed").unwrap();
    get(&attach(&cluster, 1), "first");
    expect(&cluster, 1, &["persistent", "checkpoint"], 0, "current");
    for (prefix, text) in [("checkpoint", "checkpointed"), ("log-", "logged"), ("copy-", "logged")]
    {
        db.store(b"second", b"logged").unwrap();
        get(&attach(&cluster, 1), "second");
        damage(&file(&cluster, 1, prefix), text);
        let found = admin::verify(db.client()).unwrap();
        let damaged: Vec<_> =
            found.copies.iter().filter(|it| it.damage.is_some()).map(|it| it.node).collect();
        assert_eq!(damaged, [1], "{prefix}");
        assert_sound(&cluster);
    }
    cluster.down().unwrap();
    cluster.up().unwrap();
    assert_eq!(get(&attach(&cluster, 1), "first").unwrap(), "checkpointed");
    assert!(!cluster.log(1).contains("received a full copy"));
}

#[test]
fn a_node_whose_log_is_damaged_at_rest_takes_another_nodes_copy() {
    let mut cluster = cluster!(2);
    create(&cluster).store(b"key", b"precious").unwrap();
    cluster.down().unwrap();
    damage(&file(&cluster, 0, "log-"), "precious");
    cluster.up().unwrap();
    assert_eq!(get(&attach(&cluster, 0), "key").unwrap(), "precious");
    assert!(replica_status(&cluster, 0).incident.unwrap().contains("is damaged"));
    assert_sound(&cluster);
}

#[test]
fn the_only_copy_is_left_as_it_is_when_it_is_damaged() {
    let mut cluster = cluster!(1);
    create(&cluster).store(b"key", b"precious").unwrap();
    cluster.down().unwrap();
    let (log, sound) = (file(&cluster, 0, "log-"), fs::read(file(&cluster, 0, "log-")).unwrap());
    damage(&log, "precious");
    let damaged = fs::read(&log).unwrap();
    cluster.up().unwrap();
    let error = attach(&cluster, 0).fetch(b"key").unwrap_err().to_string();
    assert!(error.contains("log-0") && error.contains("transaction 2 is unreadable"), "{error}");
    cluster.down().unwrap();
    assert!(fs::read(&log).unwrap() == damaged);
    fs::write(&log, sound).unwrap();
    cluster.up().unwrap();
    assert_eq!(get(&attach(&cluster, 0), "key").unwrap(), "precious");
}

#[test]
fn a_node_with_no_directory_says_so_and_serves_temporary_databases() {
    let cluster = cluster!(1, |config| config.persistent_dir = None);
    expect(&cluster, 0, &["db", "create", DB, "--persistent"], 3, "`persistent_dir`");
    connect(&cluster, 0).attach("locks").unwrap().store(b"key", b"value").unwrap();
}
