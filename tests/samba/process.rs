//! Uses a temporary database as an smbd process does: in its file through libtdb, and by the socket
//! for what the file lacks.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use ctdb_protocol::admin::SambaStatus;
use ctdb_tests::{DEADLINE, TestCluster, cluster, eventually};
use ctdbd::config::Config;

use super::client::control::{ATTACH, DELETION_HINT, ENABLE_SEQUENCE, GET_OPEN_FLAGS, REGISTER};
use super::client::{
    Connection, FETCH, HEADER, HERE, MIGRATE, NO_REPLY, control_packet, word, words,
};
use crate::libtdb::{self, Call, Libtdb};

/// The database that [`TestCluster::client`] attaches too.
pub const DB: &str = "test";

/// The flags in a record's header.
const COPIES_ARE_LENT: u32 = 0x0100_0000;
pub const READ_COPY: u32 = 0x0200_0000;

/// A cluster that serves Samba, unless the test must be skipped.
pub fn start(nodes: usize, tweak: impl Fn(&mut Config)) -> Option<TestCluster> {
    let configure = |config: &mut Config| {
        config.samba_socket = Some(config.socket.with_file_name("samba.sock"));
        tweak(config);
    };
    (!libtdb::is_missing()).then(|| cluster!(nodes, configure))
}

pub fn samba_status(cluster: &TestCluster, node: usize) -> SambaStatus {
    cluster.status(node).unwrap().samba.unwrap()
}

/// The connection is the test's own, and libtdb runs in a child of the thread that made this.
pub struct Process {
    pub connection: Connection,
    pub tdb: Libtdb,
    pub db: u32,
    pub path: PathBuf,
    node: usize,
}

impl Process {
    pub fn new(cluster: &TestCluster, node: usize) -> Self {
        let mut connection = Connection::to(cluster, node);
        let (db, path) = connection.attach(ATTACH, DB);
        connection.control(ENABLE_SEQUENCE, &words(&[db])).unwrap();
        let flags = word(&connection.control(GET_OPEN_FLAGS, &words(&[db])).unwrap(), 0);
        Self { connection, tdb: Libtdb::open(&path, flags), db, path, node }
    }

    /// Has the child register its pid, which lets the daemon stop and kill it.
    pub fn fenced(mut self, cluster: &TestCluster) -> Self {
        let before = samba_status(cluster, self.node).processes;
        self.send_as_child(cluster, &control_packet(HERE, REGISTER, self.tdb.pid().into(), 0, &[]));
        eventually(DEADLINE, || samba_status(cluster, self.node).processes > before);
        self
    }

    /// Has the child send packets on a connection of its own, which it never reads.
    pub fn send_as_child(&mut self, cluster: &TestCluster, packets: &[u8]) {
        let socket = cluster.samba_socket(self.node).unwrap();
        self.tdb.send(Call::Tell, socket.as_os_str().as_bytes(), packets);
        assert_eq!(self.tdb.receive().0, 0);
    }

    /// Locks a record for writing, and returns it with its header, unless the connection closes.
    pub fn try_lock(&mut self, key: &[u8]) -> Option<Vec<u8>> {
        loop {
            self.tdb.must(Call::Lock, key);
            match self.tdb.ask(Call::Get, key) {
                Some(it) if self.is_owned(&it) && word(&it, 16) & COPIES_ARE_LENT == 0 => {
                    return Some(it);
                }
                _ => self.tdb.must(Call::Unlock, key),
            }
            self.connection.call(self.db, MIGRATE, key)?;
        }
    }

    /// Stores a value under the header that the locked record has. An empty value deletes.
    pub fn store_and_unlock(&mut self, key: &[u8], record: &[u8], value: &[u8]) {
        let header = &record[..HEADER];
        self.tdb.set(key, Some(&[header, value].concat()));
        if value.is_empty() {
            let hint = [&words(&[self.db, 0]), header, &words(&[key.len() as u32]), key].concat();
            self.connection.write(&control_packet(HERE, DELETION_HINT, 0, NO_REPLY, &hint));
        }
        self.tdb.must(Call::Unlock, key);
    }

    #[track_caller]
    pub fn write(&mut self, key: &[u8], value: &[u8]) {
        let record = self.try_lock(key).expect("the connection is open");
        self.store_and_unlock(key, &record, value);
    }

    /// The value, if the file has one that may be used.
    pub fn read_file(&mut self, key: &[u8]) -> Option<Vec<u8>> {
        let record = self.tdb.ask(Call::Get, key)?;
        let is_usable = self.is_owned(&record) || word(&record, 16) & READ_COPY != 0;
        is_usable.then(|| record[HEADER..].into())
    }

    #[track_caller]
    pub fn read(&mut self, key: &[u8]) -> Vec<u8> {
        let value = self.read_file(key).or_else(|| self.connection.call(self.db, FETCH, key));
        value.expect("the connection is open")
    }

    fn is_owned(&self, record: &[u8]) -> bool {
        word(record, 8) == self.node as u32
    }
}
