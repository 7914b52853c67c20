//! Turns the records of a TRANS3_COMMIT into a transaction.

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_protocol::persistent::{Change, Step};

/// The record in which Samba counts a database's commits.
pub const SEQUENCE_KEY: Bytes = Bytes::from_static(b"__db_sequence_number__\0");

pub struct Transaction {
    /// The last value of each key. An empty one is a deletion.
    records: BTreeMap<Bytes, Bytes>,
    /// The sequence number that the writer read from its cache.
    based_on: u64,
}

fn parse_sequence(value: &[u8]) -> Option<u64> {
    value.try_into().ok().map(u64::from_ne_bytes)
}

impl Transaction {
    pub fn new(records: impl IntoIterator<Item = (Bytes, Bytes)>) -> Result<Self, &'static str> {
        let records: BTreeMap<_, _> = records.into_iter().collect();
        let sequence = records.get(&SEQUENCE_KEY).and_then(|value| parse_sequence(value));
        let based_on = sequence.ok_or("it does not set the sequence number")?.wrapping_sub(1);
        Ok(Self { records, based_on })
    }

    /// About how much memory the records take.
    pub fn size(&self) -> usize {
        self.records.iter().map(|(key, value)| 64 + key.len() + value.len()).sum()
    }

    /// The change to commit, given the sequence number's record as it is now. Samba reads a missing
    /// or malformed one as 0, so what to expect does not follow from the new number alone.
    pub fn into_change(self, stored: Option<Bytes>) -> Result<Change, String> {
        let (found, based_on) = (stored.as_deref().and_then(parse_sequence), self.based_on);
        let found = found.unwrap_or(0);
        if found != based_on {
            return Err(format!(
                "it builds on sequence number {based_on}, and that is now {found}"
            ));
        }
        let set = |(key, value): (Bytes, Bytes)| Step::Set {
            key,
            value: (!value.is_empty()).then_some(value),
        };
        let expect = Step::Expect { key: SEQUENCE_KEY, value: stored };
        let steps = [expect].into_iter().chain(self.records.into_iter().map(set)).collect();
        Ok(Change::Write { steps })
    }
}
