//! A tdb file of ours, short ways to use it, and changes to try on it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use ltdb::tdb::plain::Records;
use ltdb::tdb::{Error, Options, Tdb};
use proptest::collection::vec;
use proptest::prelude::*;
use tempfile::TempDir;

use super::libtdb::Libtdb;

/// The offsets of the links to the first free record, and to the first chain's first record.
pub const FREE_LIST: u32 = 168;
pub const FIRST_CHAIN: u32 = 172;

pub struct Shared {
    pub tdb: Tdb,
    /// The same file, to damage it through.
    pub file: File,
    /// The size of the mutexes, which the format's offsets leave out.
    pub mutex_area: u64,
    _home: TempDir,
}

impl Shared {
    pub fn new(chains: u32) -> Self {
        let home = TempDir::new_in("/dev/shm").unwrap();
        let path = home.path().join("test.tdb");
        let tdb = Tdb::create(&path, Options { chains, is_traversed: true }).unwrap();
        let file = File::options().read(true).write(true).open(path).unwrap();
        let mutex_area = tdb.size() - u64::from(FIRST_CHAIN + 4 * chains);
        Self { tdb, file, mutex_area, _home: home }
    }

    pub fn client(&self) -> Libtdb {
        Libtdb::open(self.tdb.path(), Tdb::OPEN_FLAGS | Tdb::SEQUENCE_FLAG)
    }

    pub fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        self.tdb.try_lock(key)?.get()
    }

    /// Stores or deletes a record.
    pub fn set(&mut self, key: &[u8], data: Option<&[u8]>) -> Result<(), Error> {
        let mut locked = self.tdb.try_lock(key)?;
        match data.map(|data| data.split_at(data.len() / 3)) {
            Some((start, rest)) => locked.store(&[start, rest]).map(drop),
            None => locked.delete(),
        }
    }

    pub fn put(&mut self, key: &[u8], data: &[u8]) -> Result<(), Error> {
        self.set(key, Some(data))
    }

    pub fn write_all(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.tdb.try_write_all(&borrowed(changes))
    }

    pub fn word(&self, offset: u32) -> u32 {
        let mut bytes = [0; 4];
        self.file.read_exact_at(&mut bytes, self.mutex_area + u64::from(offset)).unwrap();
        u32::from_ne_bytes(bytes)
    }

    pub fn set_word(&self, offset: u32, value: u32) {
        self.file.write_all_at(&value.to_ne_bytes(), self.mutex_area + u64::from(offset)).unwrap();
    }
}

/// A key, and its new data or its deletion.
pub type Change = (Vec<u8>, Option<Vec<u8>>);

pub fn borrowed(changes: &[Change]) -> Vec<(&[u8], Option<&[u8]>)> {
    changes.iter().map(|(key, data)| (&key[..], data.as_deref())).collect()
}

pub fn apply(model: &mut Records, (key, data): Change) {
    match data {
        Some(data) => model.insert(key, data),
        None => model.remove(&key),
    };
}

/// Most changes meet one of a few keys, whose lengths lie around the hash's block size.
pub fn change() -> impl Strategy<Value = Change> {
    let key = prop_oneof![
        8 => (1..28_u8).prop_map(|len| (0..len).map(|it| it.wrapping_mul(73)).collect()),
        1 => vec(any::<u8>(), 1..200),
    ];
    let len = prop_oneof![20 => 0..100_usize, 10 => 0..3000_usize, 1 => 0..100_000_usize];
    let data =
        (any::<[u8; 7]>(), len).prop_map(|(part, len)| part.repeat(len / 7 + 1)[..len].into());
    (key, prop::option::weighted(0.65, data))
}

pub fn cases(cases: u32) -> ProptestConfig {
    let usual = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if std::env::var_os("PROPTEST_CASES").is_some() {
        usual
    } else {
        ProptestConfig { cases, ..usual }
    }
}
