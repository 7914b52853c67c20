//! What one of Samba's databases holds, and its forms in the cluster and in the two kinds of file.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use ctdb_protocol::text::Quoted;
use ltdb::tdb::plain::Records;
use serde::Serialize;

const SEQUENCE_KEY: &[u8] = b"__db_sequence_number__\0";

/// The length of the header that Samba's CTDB puts before each value: an RSN, a DMASTER and flags.
const HEADER: usize = 24;

#[derive(Default)]
pub(super) struct Contents {
    /// The records, without the sequence number's.
    pub(super) records: Records,
    pub(super) sequence: u64,
}

impl Contents {
    /// Takes bare values. To a clustered Samba an empty one is a deleted record.
    pub(super) fn from_bare(mut records: Records) -> Result<Self> {
        records.retain(|_, value| !value.is_empty());
        let sequence = records.remove(SEQUENCE_KEY).map_or(Ok([0; 8]), <[u8; 8]>::try_from);
        let sequence = sequence.map_err(|found| match found.len() {
            len if len == HEADER + 8 => anyhow!(
                "its records have the headers of Samba's CTDB, whose files are named NAME.tdb.NODE"
            ),
            len => anyhow!("its sequence number has {len} bytes, and should have 8"),
        })?;
        Ok(Self { records, sequence: u64::from_ne_bytes(sequence) })
    }

    pub(super) fn from_headed(mut records: Records) -> Result<Self> {
        for (key, value) in records.iter_mut().filter(|(_, value)| !value.is_empty()) {
            let bare = value.get(HEADER..).with_context(|| {
                format!(
                    "the record {} lacks the header of Samba's CTDB; a stand-alone Samba's files \
                     are named NAME.tdb",
                    Quoted(&String::from_utf8_lossy(key))
                )
            })?;
            *value = bare.into();
        }
        Self::from_bare(records)
    }

    /// The records as the cluster keeps them.
    pub(super) fn into_bare(mut self) -> Records {
        self.records.insert(SEQUENCE_KEY.into(), self.sequence.to_ne_bytes().into());
        self.records
    }

    /// The records as this node of Samba's CTDB would keep them.
    pub(super) fn into_headed(self, node: u32) -> Records {
        let mut header = [&1_u64.to_ne_bytes()[..], &node.to_ne_bytes()].concat();
        header.resize(HEADER, 0);
        let records = self.into_bare().into_iter();
        records.map(|(key, value)| (key, [&header[..], &value].concat())).collect()
    }

    pub(super) fn summary(&self, name: &str, file: &Path) -> Summary {
        let (records, sequence) = (self.records.len(), self.sequence);
        Summary { name: name.into(), file: file.display().to_string(), records, sequence }
    }
}

/// A database that has been imported or exported.
#[derive(Serialize)]
pub(crate) struct Summary {
    pub(crate) name: String,
    pub(crate) file: String,
    pub(crate) records: usize,
    /// The sequence number in the cluster.
    pub(crate) sequence: u64,
}
