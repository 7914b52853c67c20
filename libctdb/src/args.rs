//! The arguments of one operation on a record, in the form that the bypass and the socket share.

use ctdb_protocol::limits::{MAX_KEY, MAX_RECORD};
use ctdb_protocol::message::Op;
use ltdb::Key;

use crate::error::{Error, Result};

/// An operation with its key and timeouts. It borrows the caller's bytes.
#[derive(Clone, Copy)]
pub struct CallArgs<'a> {
    pub key: Key<'a>,
    pub is_persistent: bool,
    pub op: Op<&'a [u8]>,
    /// Identifies the lock or piece that the operation takes, or the lock that it releases.
    pub ticket: u32,
    /// How long to wait for another holder's lock on the record.
    pub timeout_ms: u32,
    /// How long to wait for a condition to admit the piece, or for a watched record to change.
    pub wait_ms: u32,
}

impl CallArgs<'_> {
    /// Refuses a key or data that is longer than the protocol allows.
    #[inline(always)]
    pub fn check_limits(&self) -> Result<()> {
        let data = match self.op {
            Op::Store { value: data }
            | Op::StoreUnlock { value: Some(data) }
            | Op::Append { data, .. }
            | Op::Remove { data, .. } => data,
            _ => &[],
        };
        if self.key.bytes.len() > MAX_KEY {
            return Err(too_large("key", self.key.bytes.len(), MAX_KEY));
        }
        if data.len() > MAX_RECORD {
            return Err(too_large("record", data.len(), MAX_RECORD));
        }
        Ok(())
    }

    /// A field-by-field copy, to lend to a function that is not inlined. Lending the original would
    /// make the compiler keep it in memory on the bypass too, rather than in registers.
    #[inline(always)]
    pub fn for_slow_path(self) -> Self {
        Self { op: self.op.map(|data| *data), ..self }
    }
}

#[cold]
fn too_large(what: &str, len: usize, limit: usize) -> Error {
    Error::TooLarge(format!("a {what} of {len} bytes is above the limit of {limit}"))
}
