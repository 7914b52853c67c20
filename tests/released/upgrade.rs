//! A running cluster of the release is upgraded one node at a time, and loses nothing.
//!
//! ```sh
//! cargo test --workspace --test released -- --ignored
//! ```
//!
//! The first run builds the release from the git history, into the target directory. To skip that,
//! set `CTDB_RELEASED_BIN` to a directory that holds the release's `ctdb` and `ctdbd`.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread::{self, JoinHandle};
use std::{env, fs};

use ctdb_tests::{DEADLINE, Shell, TestCluster, cluster, eventually, program, run};
use ctdbd::cluster::LocalCluster;
use libctdb::{Client, Condition, Database, Error};
use tempfile::TempDir;

use crate::{await_current_copies, run_json};

const RELEASE: &str = "04d489b";
const NODES: [usize; 3] = [0, 1, 2];
const TEMPORARY: &str = "temporary";
const PERSISTENT: &str = "persistent";

/// The directory with the release's programs.
static OLD: LazyLock<PathBuf> = LazyLock::new(|| match env::var_os("CTDB_RELEASED_BIN") {
    Some(dir) => fs::canonicalize(dir).expect("CTDB_RELEASED_BIN names no directory"),
    None => build_release(),
});

fn build_release() -> PathBuf {
    let succeed =
        |command: &mut Command| assert!(command.status().unwrap().success(), "{command:?}");
    let source = Path::new(env!("CARGO_TARGET_TMPDIR")).join(RELEASE);
    let archive = source.with_extension("tar");
    fs::create_dir_all(&source).unwrap();
    let mut git = Command::new("git");
    git.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    succeed(git.args(["archive", RELEASE, "--output"]).arg(&archive));
    // The files get the commit's time, so a later run finds its build up to date.
    succeed(Command::new("tar").arg("-xf").arg(archive).current_dir(&source));
    let build = ["build", "--locked", "--package=ctdbd", "--bins", "--target-dir=target"];
    succeed(Command::new(env!("CARGO")).args(build).current_dir(&source));
    source.join("target/debug")
}

/// Today's programs, side by side under their real names.
fn install_new() -> TempDir {
    let bin = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    fs::hard_link(program!("ctdb"), bin.path().join("ctdb")).unwrap();
    fs::hard_link(program!("ctdbd"), bin.path().join("ctdbd")).unwrap();
    bin
}

/// Whether a node's process is the `ctdbd` in `bin`.
fn runs(cluster: &LocalCluster, node: usize, bin: &Path) -> bool {
    let running = format!("/proc/{}/exe", cluster.pid(node).unwrap());
    let [running, wanted] = [running.into(), bin.join("ctdbd")].map(|it| fs::metadata(it).unwrap());
    (running.dev(), running.ino()) == (wanted.dev(), wanted.ino())
}

fn attach(cluster: &LocalCluster, node: usize, name: &str) -> Database {
    let client = Client::builder().socket(cluster.socket(node)).reconnect_timeout(DEADLINE);
    let db = client.connect().unwrap().attach(name).unwrap();
    db.with_timeout(DEADLINE).with_lock_timeout(10 * DEADLINE)
}

/// A thread that stores new keys on one node, each with the key as its value.
struct Writer {
    node: usize,
    db: Database,
    acknowledged: Arc<Mutex<Vec<String>>>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Writer {
    fn start(cluster: &LocalCluster, node: usize, name: &str) -> Self {
        let db = attach(cluster, node, name);
        let (acknowledged, stop) = (Arc::<Mutex<Vec<_>>>::default(), Arc::<AtomicBool>::default());
        let shared = (db.clone(), acknowledged.clone(), stop.clone());
        let thread = thread::spawn(move || {
            let (db, acknowledged, stop) = shared;
            for key in (0..).map(|n| format!("{node}/{n}")).take_while(|_| !stop.load(SeqCst)) {
                match db.store(key.as_bytes(), key.as_bytes()) {
                    Ok(()) => acknowledged.lock().unwrap().push(key),
                    Err(Error::OutcomeUnknown(_) | Error::Unavailable(_)) => {}
                    Err(error) => panic!("storing {key} in {}: {error}", db.name()),
                }
                // This bounds the number of records that the test has to read back.
                thread::sleep(std::time::Duration::from_millis(20));
            }
        });
        Self { node, db, acknowledged, stop, thread: Some(thread) }
    }

    fn await_progress(&self) {
        let count = || self.acknowledged.lock().unwrap().len();
        let goal = count() + 20;
        eventually(DEADLINE, || {
            assert!(!self.thread.as_ref().unwrap().is_finished(), "a writer has failed");
            count() >= goal
        });
    }

    /// Waits for the thread to end, and reads every acknowledged store back on another node.
    fn verify(mut self, cluster: &LocalCluster) {
        self.thread.take().unwrap().join().unwrap();
        let keys = self.acknowledged.lock().unwrap();
        let db = attach(cluster, (self.node + 1) % NODES.len(), self.db.name());
        let is_lost = |key: &&String| db.fetch(key.as_bytes()).unwrap().bytes() != key.as_bytes();
        assert_eq!(keys.iter().find(is_lost), None, "{} has lost a record", db.name());
        println!("all {} acknowledged stores in {} are there", keys.len(), self.db.name());
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}

/// Runs `restart` while clients of the other nodes hold locks, and checks that they keep them.
///
/// Half of the locks are in records whose DMASTER is the node that restarts. Each node has one
/// client with today's library, and one `ctdb shell` with the release's.
fn with_locks_held(cluster: &mut LocalCluster, node: usize, restart: impl Fn(&mut LocalCluster)) {
    let (mutex, mut holders) = (Condition::at_most(1), Vec::new());
    for stayer in NODES.into_iter().filter(|&other| other != node) {
        for dmaster in [stayer, node] {
            let keys =
                ["lock", "mutex", "file"].map(|it| format!("{it}/{node}/{stayer}/{dmaster}"));
            let creator = attach(cluster, dmaster, TEMPORARY);
            keys.iter().for_each(|key| creator.store(key.as_bytes(), b"").unwrap());
            let db = attach(cluster, stayer, TEMPORARY);
            let locked = db.fetch_locked(keys[0].as_bytes()).unwrap();
            db.append(keys[1].as_bytes(), mutex, b"held").unwrap();
            let mut shell =
                Shell::start(&mut Command::new(OLD.join("ctdb")), cluster.socket(stayer));
            assert_eq!(shell.ask(&format!("lock {TEMPORARY} {} 1 exclusive 0 9", keys[2])), "ok");
            holders.push((keys, dmaster, db, locked, shell));
        }
    }
    restart(cluster);
    let rival = attach(cluster, node, TEMPORARY);
    for ([_, mutex_key, file], dmaster, db, locked, mut shell) in holders {
        // A record lock, unlike a piece, ends when its record's DMASTER leaves. The holder is told.
        match locked.store(b"still locked") {
            Err(Error::NotLocked) if dmaster == node => {}
            stored => stored.unwrap(),
        }
        let taken = rival.append(mutex_key.as_bytes(), mutex, b"rival");
        assert!(matches!(taken, Err(Error::Conflict(_))), "{mutex_key}: {taken:?}");
        db.remove(mutex_key.as_bytes(), mutex, b"held").unwrap();
        assert_eq!(shell.ask(&format!("unlock {TEMPORARY} {file} 1 0 9")), "ok");
    }
}

/// Checks that nodes of different releases agree on names. Each node comes with its own `ctdb`.
fn assert_names_are_shared(cluster: &LocalCluster, near: (usize, &Path), far: (usize, &Path)) {
    let on = |(node, bin): (usize, &Path), command: String| {
        run_json(bin.join("ctdb"), cluster.socket(node), &command)
    };
    let [temporary, persistent] =
        ["attached", "created"].map(|it| format!("{it}-{}-{}", near.0, far.0));
    on(near, format!("put {temporary} key value")).ok();
    eventually(DEADLINE, || {
        let listed = on(far, "databases".into()).json();
        listed["databases"].as_array().unwrap().iter().any(|it| it["name"] == temporary)
    });
    on(far, format!("db create {temporary} --persistent")).fails(2, "temporary");

    on(near, format!("db create {persistent} --persistent")).ok();
    assert!(attach(cluster, far.0, &persistent).is_persistent());
    on(far, format!("put {persistent} key value")).ok();
    assert_eq!(on(near, format!("get {persistent} key")).json()["value"], "value");
}

fn upgrade(order: [usize; 3]) {
    let (old, new) = (&**OLD, install_new());
    let up = |bin: &Path, dir: &Path| {
        run(Command::new(bin.join("ctdb")).args(["cluster", "up"]).arg(dir)).ok();
    };
    // The release lays the cluster out, and the `TestCluster` around it stops it in the end.
    let mut cluster = TestCluster::create(1, program!("ctdbd"), |_| ());
    let dir = cluster.dir().join("old");
    up(old, &dir);
    *cluster = LocalCluster::open(&dir).unwrap();
    await_current_copies(&cluster);
    let create = format!("db create {PERSISTENT} --persistent");
    run_json(old.join("ctdb"), cluster.socket(0), &create).ok();
    let writers = [TEMPORARY, PERSISTENT].map(|db| NODES.map(|at| Writer::start(&cluster, at, db)));
    let await_writes = || writers.iter().flatten().for_each(Writer::await_progress);

    for (step, node) in order.into_iter().enumerate() {
        await_writes();
        with_locks_held(&mut cluster, node, |cluster| {
            cluster.stop(node).unwrap();
            up(new.path(), &dir);
        });
        for (place, node) in order.into_iter().enumerate() {
            let bin = if place <= step { new.path() } else { old };
            assert!(runs(&cluster, node, bin), "node {node} does not run {bin:?}");
        }
        await_current_copies(&cluster);
        if node != order[2] {
            let (new, old) = ((node, new.path()), (order[2], old));
            assert_names_are_shared(&cluster, new, old);
            assert_names_are_shared(&cluster, old, new);
        }
    }
    await_writes();
    writers.iter().flatten().for_each(|writer| writer.stop.store(true, SeqCst));
    writers.into_iter().flatten().for_each(|writer| writer.verify(&cluster));
    let tool = |command| run_json(program!("ctdb"), cluster.socket(order[2]), command);
    tool("persistent verify").ok();
    // Only a daemon of the release ever had this name attached, so the others learnt it from that.
    assert!(tool("databases").ok().contains(&format!("attached-{}-{}", order[2], order[0])));
}

/// The lowest node is the recovery master and the coordinator, so a new one leads old ones here.
#[test]
#[ignore = "builds the release, which takes minutes"]
fn a_rolling_upgrade_from_the_lowest_node_loses_nothing() {
    upgrade([0, 1, 2]);
}

#[test]
#[ignore = "builds the release, which takes minutes"]
fn a_rolling_upgrade_from_the_highest_node_loses_nothing() {
    upgrade([2, 1, 0]);
}

/// The release cannot remove many pieces with one request, so a new node must remove them one by
/// one. There are enough here for the record to migrate between two refused batches.
#[test]
#[ignore = "builds the release, which takes minutes"]
fn the_pieces_of_a_new_nodes_dead_client_go_though_an_old_node_owns_their_record() {
    let (new, mut cluster) = (install_new(), TestCluster::create(1, program!("ctdbd"), |_| ()));
    let dir = cluster.dir().join("old");
    let up =
        |bin: &Path| _ = run(Command::new(bin.join("ctdb")).args(["cluster", "up"]).arg(&dir)).ok();
    up(&OLD);
    *cluster = LocalCluster::open(&dir).unwrap();
    cluster.stop(1).unwrap();
    up(new.path());

    let [owner, holder] = [0, 1].map(|node| attach(&cluster, node, TEMPORARY));
    let append = || holder.append(b"file", Condition::ALWAYS, b"piece").unwrap();
    append();
    let dmaster = || {
        let located = run_json(program!("ctdb"), cluster.socket(1), "locate temporary file");
        serde_json::from_str::<serde_json::Value>(&located.ok()).unwrap()["dmaster"].as_u64()
    };
    eventually(DEADLINE, || {
        owner.fetch(b"file").unwrap();
        dmaster() == Some(0)
    });
    // A new node would never hand so crowded a record back, so the owner keeps using it.
    for _ in 1..14_000 {
        append();
        owner.append(b"file", Condition::ALWAYS, b"own").unwrap();
        owner.remove(b"file", Condition::ALWAYS, b"own").unwrap();
    }
    assert_eq!(dmaster(), Some(0));
    drop(holder);
    // A read by the owner would keep the record from migrating.
    eventually(DEADLINE, || dmaster() == Some(1));
    eventually(DEADLINE, || owner.fetch(b"file").unwrap().pieces().next().is_none());
}

#[test]
#[ignore = "builds the release, which takes minutes"]
fn beside_the_release_a_plain_run_works_and_a_fair_one_says_why_it_cannot() {
    let (new, mut cluster) = (install_new(), TestCluster::create(1, program!("ctdbd"), |_| ()));
    let dir = cluster.dir().join("old");
    let up =
        |bin: &Path| _ = run(Command::new(bin.join("ctdb")).args(["cluster", "up"]).arg(&dir)).ok();
    up(&OLD);
    *cluster = LocalCluster::open(&dir).unwrap();
    cluster.stop(1).unwrap();
    up(new.path());

    for node in [0, 1] {
        let tool = |command: &str| run_json(program!("ctdb"), cluster.socket(node), command);
        assert!(!tool("run db key -- env").ok().contains("CTDB_TOKEN"));
        tool("run --fair db key -- true").fails(2, "release 0.1.0");
        tool("run --ttl 5 db key -- true").fails(2, "release 0.1.0");
        let old = format!("run db key -- {} run -n db key -- true", OLD.join("ctdb").display());
        tool(&old).fails(7, "is taken");
    }

    // A command that outlasts the upgrade gets the library's lock too.
    let mut command = Command::new(program!("ctdb"));
    command.arg("--socket").arg(cluster.socket(1)).args(["run", "db", "key", "--", "cat"]);
    let mut holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    holder.stdin.as_mut().unwrap().write_all(b"!").unwrap();
    holder.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    for node in [0, 2] {
        cluster.stop(node).unwrap();
        up(new.path());
    }
    let db = attach(&cluster, 0, "db");
    eventually(DEADLINE, || db.holders(b"key").is_ok_and(|all| all.len() == 1));
    run_json(program!("ctdb"), cluster.socket(0), "run --fair -n db key -- true")
        .fails(7, "is taken");
    assert!(holder.wait().unwrap().success());
}

#[test]
#[ignore = "builds the release, which takes minutes"]
fn a_call_that_an_old_node_cannot_serve_says_so_and_changes_nothing() {
    let (new, mut cluster) = (install_new(), TestCluster::create(1, program!("ctdbd"), |_| ()));
    let dir = cluster.dir().join("old");
    let up =
        |bin: &Path| _ = run(Command::new(bin.join("ctdb")).args(["cluster", "up"]).arg(&dir)).ok();
    up(&OLD);
    *cluster = LocalCluster::open(&dir).unwrap();
    cluster.stop(1).unwrap();
    up(new.path());
    let says_so = |error: Error| assert!(error.to_string().contains("release 0.1.0"), "{error}");

    let [old, new] = [0, 1].map(|node| attach(&cluster, node, TEMPORARY));
    for (db, key) in [&old, &new].into_iter().cycle().zip((0..20u8).map(|n| [n])) {
        old.store(&key, b"1").unwrap();
        says_so(db.increment(&key, 1).unwrap_err());
        says_so(db.list(b"").next().unwrap().unwrap_err());
        says_so(db.watch_prefix(b"").unwrap().wait(DEADLINE).unwrap_err());
        assert_eq!(old.fetch(&key).unwrap().bytes(), b"1");
    }
    says_so(old.client().subscribe("news").unwrap_err());
    says_so(old.client().publish("news", b"").unwrap_err());

    // The old coordinator works no sum out, so the library does.
    await_current_copies(&cluster);
    new.client().create_persistent(PERSISTENT).unwrap();
    let sums = [0, 1].map(|node| attach(&cluster, node, PERSISTENT).increment(b"n", 2));
    assert_eq!(sums, [Ok(2), Ok(4)]);
}

/// Node 0 is the coordinator, so it is the one that runs the release.
#[test]
#[ignore = "builds the release, which takes minutes"]
fn linking_waits_for_an_old_member_and_an_old_mirror_follows_a_linked_database() {
    let (new, keys) = (install_new(), TempDir::new().unwrap());
    let key = keys.path().join("mirror.key");
    run(Command::new(program!("ctdb")).args(["mirror", "key"]).arg(&key)).ok();
    let listen = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut near = TestCluster::create(2, program!("ctdbd"), |config| {
        config.mirror_key_file = Some(key.clone());
        config.mirror_listen = (config.node.get() == 1).then(|| listen.clone());
    });
    let restart = |cluster: &mut LocalCluster, bin: &Path| {
        cluster.stop(0).ok();
        let mut up = Command::new(bin.join("ctdb"));
        run(up.args(["cluster", "up"]).arg(cluster.dir())).ok();
    };
    let far = cluster!(1);
    let link = format!("cluster link {} {}", near.dir().display(), far.dir().display());
    let tool = |cluster: &LocalCluster, node, command: &str| {
        run_json(program!("ctdb"), cluster.socket(node), command)
    };
    near.start(1).unwrap();
    restart(&mut near, &OLD);
    await_current_copies(&near);
    for command in ["db create shared --linked", &link] {
        (0..2).for_each(|node| tool(&near, node, command).fails(2, "release 0.1.0"));
    }

    restart(&mut near, new.path());
    await_current_copies(&near);
    let start_mirror = || {
        let mut mirror = TestCluster::create(1, OLD.join("ctdbd").to_str().unwrap(), |config| {
            (config.mirror_key_file, config.mirror_peers) =
                (Some(key.clone()), vec![listen.clone()]);
        });
        mirror.up().map(|_| mirror).unwrap()
    };
    let from_log = start_mirror();
    tool(&near, 0, &link).ok();
    tool(&near, 0, "db create shared --linked").ok();
    tool(&near, 0, "put shared gone soon").ok();
    tool(&near, 1, "persistent checkpoint").ok();
    let from_checkpoint = start_mirror();
    eventually(DEADLINE, || tool(&far, 0, "get shared gone").code == Some(0));
    tool(&far, 0, "db commit shared delete gone put key far").ok();
    let list = |cluster: &LocalCluster| {
        run_json(OLD.join("ctdb"), cluster.socket(0), "db list").json()["databases"].take()
    };
    for cluster in [&near, &from_log, &from_checkpoint] {
        eventually(DEADLINE, || list(cluster) == list(&far));
    }

    // The release must take no part in the copy, neither with the files of ours nor with none.
    for why in ["format 2", "upgrade this node"] {
        restart(&mut near, &OLD);
        eventually(DEADLINE, || tool(&near, 0, "persistent status").out.contains(why));
        eventually(DEADLINE, || tool(&near, 1, "site status").out.contains("release 0.1.0"));
        tool(&near, 1, "put shared key near").ok();
        near.stop(0).unwrap();
        fs::remove_dir_all(near.config(0).persistent_dir.as_ref().unwrap()).unwrap();
    }
    restart(&mut near, new.path());
    eventually(DEADLINE, || tool(&far, 0, "get shared key").json()["value"] == "near");
}
