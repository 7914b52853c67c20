//! Samba's persistent databases: controls on the socket, and `tdbdump` to read the caches.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use ctdb_protocol::admin::{Request, Status};
use ctdb_tests::{Child, DEADLINE, TestCluster, as_child, eventually, program, run};
use ctdb_tool::persistent as admin;
use ctdbd::cluster::Signal;
use libctdb::{Client, Database, Transaction};

use super::client::control::{ATTACH, ATTACH_PERSISTENT, COMMIT, GET_PATH, REGISTER};
use super::client::{Connection, word, words};

const DB: &str = "secrets.tdb";
const SEQUENCE: &[u8] = b"__db_sequence_number__\0";

/// A client that has attached a database.
struct Attached {
    connection: Connection,
    number: u32,
    path: PathBuf,
}

impl Attached {
    fn new(cluster: &TestCluster, node: usize) -> Self {
        Self::to(cluster, node, DB)
    }

    fn to(cluster: &TestCluster, node: usize, name: &str) -> Self {
        let mut connection = Connection::new(cluster.samba_socket(node).unwrap());
        let (number, path) = connection.attach(ATTACH_PERSISTENT, name);
        Self { connection, number, path }
    }

    fn send_commit(&mut self, sequence: u64, records: &[(&str, &str)]) {
        let sequence = sequence.to_ne_bytes();
        let mut data = words(&[self.number, records.len() as u32 + 1]);
        let records = records.iter().map(|(key, value)| (key.as_bytes(), value.as_bytes()));
        for (key, value) in records.chain([(SEQUENCE, &sequence[..])]) {
            let (key_len, data_len) = (key.len() as u32, 24 + value.len() as u32);
            data.extend(words(&[16 + key_len + data_len, 0, key_len, data_len]));
            data.extend([key, &[7; 24], value].concat());
        }
        self.connection.send(COMMIT, 0, &data);
    }

    /// Whether the commit succeeds. If not, the connection must have been closed.
    fn is_committed(&mut self) -> bool {
        self.connection.receive().inspect(|(status, _)| assert_eq!(*status, 0)).is_some()
    }

    fn commit(&mut self, sequence: u64, records: &[(&str, &str)]) -> bool {
        self.send_commit(sequence, records);
        self.is_committed()
    }

    /// The cache's records as libtdb reads them, without headers and the sequence number.
    fn records(&self) -> BTreeMap<String, String> {
        let dump = run(Command::new("tdbdump").arg(&self.path)).ok();
        let texts: Vec<_> = dump.split('"').skip(1).step_by(2).collect();
        let header = "\\00".repeat(24);
        let records = texts.chunks(2).filter(|record| !record[0].starts_with("__db_sequence"));
        records.map(|it| (it[0].into(), it[1].strip_prefix(&header).unwrap().into())).collect()
    }

    fn text(&self) -> String {
        Vec::from_iter(self.records().iter().map(|(key, value)| format!("{key}={value}"))).join(" ")
    }

    /// The number in the file's header, by which smbd notices changes.
    fn file_sequence(&self) -> u32 {
        let file = fs::read(&self.path).unwrap();
        word(&file, word(&file, 64) as usize + 48)
    }

    /// Makes the first chain's mutex look as it does while this thread holds it, or nobody if 0.
    fn set_holder(&self, thread: u32) {
        let file = File::options().write(true).open(&self.path).unwrap();
        file.write_all_at(&thread.to_ne_bytes(), 256).unwrap();
    }
}

/// A cluster whose first `with_samba` nodes serve Samba.
fn start(nodes: usize, with_samba: u8, stall_s: u64) -> TestCluster {
    let mut cluster = TestCluster::create(nodes, program!("ctdbd"), |config| {
        config.samba_stall_s = stall_s;
        config.samba_socket =
            (config.node.get() < with_samba).then(|| config.socket.with_file_name("samba.sock"));
    });
    cluster.up().unwrap();
    cluster
}

fn connect(cluster: &TestCluster, node: usize) -> Client {
    Client::connect_to(cluster.socket(node)).unwrap()
}

fn native(cluster: &TestCluster, node: usize) -> Database {
    connect(cluster, node).attach(DB).unwrap()
}

fn is_stored(db: &Database, key: &str) -> bool {
    db.fetch(key.as_bytes()).unwrap().value().is_some()
}

#[test]
fn a_commit_is_in_every_cache_when_it_is_answered_and_needs_no_samba_on_other_members() {
    let cluster = start(3, 2, 30);
    let mut clients = thread::scope(|scope| {
        let cluster = &cluster;
        let racing = [0, 1].map(|node| scope.spawn(move || Attached::new(cluster, node)));
        racing.map(|thread| thread.join().unwrap())
    });
    assert_eq!(clients[0].number, clients[1].number);
    assert!(clients[0].commit(1, &[("a", "first"), ("b", "2"), ("a", "last"), ("c", "")]));
    assert_eq!(clients.each_ref().map(Attached::text), ["a=last b=2"; 2]);
    assert_eq!(native(&cluster, 2).fetch(b"a").unwrap().value(), Some(&b"last"[..]));

    for sequence in 2..10 {
        let before = clients.each_ref().map(Attached::file_sequence);
        let value = "x".repeat(sequence as usize * 10);
        assert!(clients[sequence as usize % 2].commit(sequence, &[("a", &value), ("b", "")]));
        for (client, before) in clients.iter().zip(before) {
            assert!(client.file_sequence() > before);
            assert_eq!(client.text(), format!("a={value}"));
        }
    }
    assert!(!is_stored(&native(&cluster, 2), "b"));
}

#[test]
fn a_commit_that_conflicts_or_is_refused_closes_only_its_connection_and_changes_nothing() {
    let cluster = start(2, 2, 30);
    // Samba reads a sequence number of another size as 0.
    let mut winner = Attached::new(&cluster, 0);
    native(&cluster, 0).store(SEQUENCE, b"odd").unwrap();
    assert!(winner.commit(1, &[("key", "winner")]));

    assert!(!Attached::new(&cluster, 1).commit(1, &[("key", "loser")]));
    cluster.wait_log(1, "it builds on sequence number 0, and that is now 1");
    let keys = Vec::from_iter((0..65_535).map(|n| n.to_string()));
    let too_many = Vec::from_iter(keys.iter().map(|key| (&key[..], "loser")));
    assert!(!Attached::new(&cluster, 0).commit(2, &too_many));
    cluster.wait_log(0, "a transaction has up to 65536 steps");
    let mut unnumbered = Attached::new(&cluster, 0);
    unnumbered.connection.send(COMMIT, 0, &words(&[unnumbered.number, 0]));
    assert!(!unnumbered.is_committed());
    let mut unattached = Attached::new(&cluster, 0);
    unattached.number ^= 1;
    assert!(!unattached.commit(2, &[("key", "loser")]));

    let mut racers = [0, 1].map(|node| Attached::new(&cluster, node));
    racers.iter_mut().zip(["0", "1"]).for_each(|(it, name)| it.send_commit(2, &[("race", name)]));
    let outcomes = racers.each_mut().map(Attached::is_committed);
    assert_ne!(outcomes[0], outcomes[1]);
    assert!(winner.commit(3, &[]));
    assert_eq!(winner.text(), format!("key=winner race={}", u8::from(outcomes[1])));
}

#[test]
fn a_name_is_attached_as_one_kind_only() {
    let cluster = start(1, 1, 30);
    let connection = &mut Attached::new(&cluster, 0).connection;
    assert!(connection.control(ATTACH, b"secrets.tdb\0").is_none());
    assert!(connection.control(ATTACH, b"locking.tdb\0").is_some());
    assert!(connection.control(ATTACH_PERSISTENT, b"locking.tdb\0").is_none());
    assert!(connection.control(ATTACH_PERSISTENT, b"two\nlines\0").is_none());
    let odd = Attached::to(&cluster, 0, "../a/b");
    assert_eq!(odd.path.parent(), Attached::new(&cluster, 0).path.parent());

    let samba = cluster.admin::<Status>(0, &Request::Status).unwrap().samba.unwrap();
    let kinds = Vec::from_iter(samba.databases.iter().map(|it| (&*it.name, it.persistent)));
    assert_eq!(kinds, [("../a/b", true), ("locking.tdb", false), (DB, true)]);
    assert_eq!(samba.databases[0].file_bytes, odd.path.metadata().unwrap().len());
}

#[test]
fn a_cache_is_whole_when_attached_and_follows_other_commits_and_restores() {
    let cluster = start(2, 2, 30);
    admin::wait_for(&connect(&cluster, 0), |it| it.serving && it.copies.len() == 2).unwrap();
    let db = connect(&cluster, 0).create_persistent(DB).unwrap();
    // These take several slices.
    let saved = BTreeMap::from_iter((0..3000).map(|n| (format!("key{n}"), format!("{n:0100}"))));
    let mut transaction = Transaction::new();
    saved.iter().for_each(|(key, value)| _ = transaction.store(key.as_bytes(), value.as_bytes()));
    db.commit(&transaction).unwrap();
    // One record keeps moving, to keys before and after the slice that is being read.
    let is_done = AtomicBool::new(false);
    let client = thread::scope(|scope| {
        db.store(b"0moved", b"1").unwrap();
        scope.spawn(|| {
            let mut old = "0moved".to_owned();
            for n in (1..).take_while(|_| !is_done.load(Relaxed)) {
                let new = format!("{}moved{n}", ["0", "z"][n % 2]);
                db.commit(Transaction::new().delete(old.as_bytes()).store(new.as_bytes(), b"1"))
                    .unwrap();
                old = new;
            }
            db.delete(old.as_bytes()).unwrap();
        });
        let client = Attached::new(&cluster, 1);
        is_done.store(true, Relaxed);
        client
    });
    Attached::new(&cluster, 1);
    assert_eq!(client.records(), saved);
    let backup = cluster.dir().join("backup");
    admin::save(&connect(&cluster, 0), DB, &backup).unwrap();

    let before = client.file_sequence();
    db.commit(Transaction::new().store(b"later", b"1").delete(b"key7")).unwrap();
    eventually(DEADLINE, || client.file_sequence() != before);
    let records = client.records();
    assert!(records.contains_key("later") && !records.contains_key("key7"));

    admin::restore(&connect(&cluster, 0), DB, &backup).unwrap();
    assert_eq!(Attached::new(&cluster, 1).path, client.path);
    assert_eq!(client.records(), saved);
    assert_eq!(client.file_sequence(), before + 2, "the restore is one change");
}

#[test]
fn a_locked_cache_holds_up_only_the_commits_to_its_own_database() {
    let cluster = start(2, 2, 3600);
    let (mut writer, mut reader) = (Attached::new(&cluster, 0), Attached::new(&cluster, 1));
    let mut other = Attached::to(&cluster, 1, "registry.tdb");
    reader.set_holder(std::process::id());
    writer.send_commit(1, &[("key", "value")]);
    let db = native(&cluster, 1);
    eventually(DEADLINE, || is_stored(&db, "key"));
    assert!(other.commit(1, &[("other", "1")]));
    cluster.recover(0);
    assert!(other.commit(2, &[("other", "2")]));

    // This reply would come after the commit's, had that been answered.
    writer.connection.send(GET_PATH, 0, &writer.number.to_ne_bytes());
    assert!(!writer.connection.receive().unwrap().1.is_empty());
    assert_eq!(reader.text(), "");
    reader.set_holder(0);
    assert!(writer.is_committed());
    assert_eq!(reader.text(), "key=value");
    assert!(reader.commit(2, &[]));
}

#[test]
fn a_process_that_keeps_a_cache_locked_is_killed() {
    if let Some(mut parent) = as_child() {
        let mut connection = Connection::new(Path::new(&parent.receive()));
        connection.send(REGISTER, std::process::id().into(), &[]);
        parent.send(connection.receive().unwrap().0);
        parent.receive();
        return;
    }
    let cluster = start(1, 1, 1);
    let mut client = Attached::new(&cluster, 0);
    let mut holder = Child::spawn(cluster.samba_socket(0).unwrap().display());
    assert_eq!(holder.receive(), "0");
    client.set_holder(holder.pid());
    client.send_commit(1, &[("key", "value")]);
    assert!(!holder.wait().success());
    // The kernel does this for a mutex that the process has locked itself.
    client.set_holder(0);
    assert!(client.is_committed());
    cluster.wait_log(0, "keeps the cache of \"secrets.tdb\" locked, so it was killed");
}

#[test]
fn a_cache_that_stays_locked_ends_only_its_nodes_clients() {
    let cluster = start(2, 2, 1);
    let (mut writer, mut reader) = (Attached::new(&cluster, 0), Attached::new(&cluster, 1));
    // This process has not registered its pid, so the daemon does not kill it.
    reader.set_holder(std::process::id());
    assert!(writer.commit(1, &[("key", "value")]));
    assert!(reader.connection.receive().is_none());
    cluster.wait_log(1, "is not one of Samba's");
    assert!(writer.commit(2, &[]));
}

#[test]
fn a_damaged_cache_ends_only_its_nodes_clients_and_is_made_anew() {
    let cluster = start(2, 2, 30);
    let (mut writer, mut reader) = (Attached::new(&cluster, 0), Attached::new(&cluster, 1));
    File::create(&reader.path).unwrap();
    assert!(writer.commit(1, &[("key", "value")]));
    reader.connection.stream.set_nonblocking(true).unwrap();
    assert!(reader.connection.receive().is_none());
    cluster.wait_log(1, "cannot be written: the file is damaged");
    assert_eq!(Attached::new(&cluster, 1).text(), "key=value");
}

#[test]
fn a_commit_outlasts_a_member_that_never_confirms_and_that_member_returns_with_it() {
    let mut cluster = start(3, 3, 3600);
    let [mut writer, reader, lost] = [0, 1, 2].map(|node| Attached::new(&cluster, node));
    lost.set_holder(std::process::id());
    writer.send_commit(1, &[("a", "1")]);
    eventually(DEADLINE, || reader.text() == "a=1");
    cluster.kill(2).unwrap();
    assert!(writer.is_committed());
    assert!(writer.commit(2, &[("b", "2")]));
    cluster.start(2).and_then(|()| cluster.wait_serving(&[0, 1, 2])).unwrap();
    assert_eq!(Attached::new(&cluster, 2).text(), "a=1 b=2");

    // An excluded daemon starts a new incarnation in the same process.
    cluster.signal(1, Signal::SIGSTOP).unwrap();
    assert!(writer.commit(3, &[("c", "3")]));
    cluster.signal(1, Signal::SIGCONT).unwrap();
    let mut old = reader.connection;
    assert!(old.receive().is_none());
    cluster.wait_serving(&[0, 1, 2]).unwrap();
    let mut returned = Attached::new(&cluster, 1);
    assert_eq!(returned.text(), "a=1 b=2 c=3");
    assert!(returned.commit(4, &[("a", "")]));
    assert_eq!(writer.text(), "b=2 c=3");
}
