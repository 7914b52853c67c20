//! Targets for the files of persistent databases, which are series of checksummed frames.
//!
//! A mutated frame fails its checksum, and so would test little. These targets therefore try each
//! input twice: as it is, and with its checksums repaired.

use std::io::Write;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{Grant, Rights};
use ctdb_replica::format::{
    Database, Entry, FRAME_HEAD, Frame, FramedEntry, Item, Position, Record,
};
use ltdb::persistent::stored::{checksum, record_checksum};

use crate::persistent::{ledger, round_trips, transactions};

/// A backup that passes the tool's check holds exactly the records that it declares, and fails the
/// check without its last frame.
pub fn backup(input: &[u8]) -> bool {
    check_backup(input) | check_backup(&repair(input))
}

/// Each frame of a log or a ledger has an item that survives a round trip, and each entry moves the
/// position forward.
pub fn log(input: &[u8]) -> bool {
    check_log(input) | check_log(&repair(input))
}

fn check_backup(bytes: &[u8]) -> bool {
    let Some(database) = inspect(bytes) else { return false };
    let mut rest = Bytes::copy_from_slice(bytes);
    let (mut count, mut sum, mut last_len) = (0, 0u64, 0);
    while !rest.is_empty() {
        let frame = Frame::split(&mut rest).unwrap();
        last_len = frame.bytes().len();
        if let Item::Records { records } = frame.item().unwrap() {
            count += records.len() as u64;
            sum = sum.wrapping_add(sum_of(&records));
        }
    }
    assert_eq!((count, sum), (database.records, database.checksum));
    assert_eq!(inspect(&bytes[..bytes.len() - last_len]), None);
    true
}

fn check_log(bytes: &[u8]) -> bool {
    let mut rest = Bytes::copy_from_slice(bytes);
    while let Ok(frame) = Frame::split(&mut rest) {
        if !round_trips::<Item>(&frame.bytes()[FRAME_HEAD..]) {
            assert!(frame.item().is_err());
            return false;
        }
        if let Ok(framed) = FramedEntry::split(&mut frame.bytes().clone()) {
            assert!(framed.position().number >= framed.entry.previous.number);
        }
    }
    rest.is_empty() && !bytes.is_empty()
}

/// Runs the check that comes before a restore.
fn inspect(bytes: &[u8]) -> Option<Database> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    ctdb_tool::persistent::inspect(file.path()).ok()
}

/// Gives the right checksum to each frame that its length leads to.
fn repair(input: &[u8]) -> Vec<u8> {
    let mut bytes = input.to_vec();
    let mut rest = &mut bytes[..];
    while let Some(frame) = Frame::len_of(rest).and_then(|len| rest.split_off_mut(..len)) {
        let (head, body) = frame.split_at_mut(FRAME_HEAD);
        head[8..].copy_from_slice(&checksum(&[body]).to_be_bytes());
    }
    bytes
}

fn sum_of(records: &[Record]) -> u64 {
    records.iter().fold(0, |sum, it| sum.wrapping_add(record_checksum(&it.key, &it.value)))
}

fn file(items: impl IntoIterator<Item = Item>) -> Vec<u8> {
    items.into_iter().flat_map(|item| item.frame().bytes().to_vec()).collect()
}

pub fn backup_corpus() -> Vec<Vec<u8>> {
    let backup = |count: u64| {
        let record =
            |n| Record { key: format!("key{n}").into(), value: "value".into(), version: n };
        let records: Vec<_> = (0..count).map(record).collect();
        let database = Database {
            id: DbId::of("users"),
            name: "users".into(),
            target: None,
            grants: vec![Grant { user: 1000, rights: Rights::ALL }],
            records: count,
            checksum: sum_of(&records),
        };
        let start = [Item::header(Position::default()), Item::Database { database }];
        let records = records.chunks(2).map(|chunk| Item::Records { records: chunk.into() });
        file(start.into_iter().chain(records).chain([Item::End { databases: 1 }]))
    };
    vec![backup(0), backup(3), include_bytes!("../../fixtures/persistent-v1/users.backup").into()]
}

pub fn log_corpus() -> Vec<Vec<u8>> {
    let log = |transactions: &[_]| {
        let start = Position { number: 7, checksum: 8 };
        let entry = Entry { previous: start, transactions: transactions.into() };
        let previous = FramedEntry::new(entry.clone()).position();
        let commit = Entry { previous, transactions: Vec::new() };
        file([Item::header(start), Item::Entry { entry }, Item::Entry { entry: commit }])
    };
    transactions().chunks(2).map(log).chain([file([Item::Ledger { ledger: ledger() }])]).collect()
}
