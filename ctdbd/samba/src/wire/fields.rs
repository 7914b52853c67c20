//! Reads the fields of a packet, none of which is trusted, and names the numbers of its header.

use bytes::{Buf, Bytes};
use ctdb_protocol::limits::MAX_KEY;

/// The length of the header that starts every packet.
pub const HEADER_LEN: usize = 32;
pub const MAGIC: u32 = 0x4354_4442;
pub const VERSION: u32 = 1;

pub const CALL: u32 = 0;
pub const CALL_REPLY: u32 = 1;
pub const MESSAGE: u32 = 5;
pub const CONTROL: u32 = 7;
pub const CONTROL_REPLY: u32 = 8;

/// What is wrong with a packet.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant has its message")]
pub enum Malformed {
    #[error("it does not start as a packet of version 1 of Samba's CTDB protocol does")]
    Foreign,
    #[error("it claims to have {0} bytes, and a packet has from 32 bytes to 17 MiB")]
    Length(u32),
    #[error("it ends in the middle of a field")]
    Short,
    #[error("it has a key of {0} bytes, and a key has at most {MAX_KEY}")]
    LongKey(usize),
    #[error("it has the operation {0}, which clients do not send")]
    Operation(u32),
    #[error("it calls the unknown function {0:#x}")]
    Function(u32),
}

/// The fields that are yet to be read.
pub struct Fields(pub Bytes);

impl Fields {
    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.0.try_get_u32_ne().map_err(|_| Malformed::Short)
    }

    pub fn u64(&mut self) -> Result<u64, Malformed> {
        self.0.try_get_u64_ne().map_err(|_| Malformed::Short)
    }

    pub fn words<const N: usize>(&mut self) -> Result<[u32; N], Malformed> {
        let mut words = [0; N];
        for word in &mut words {
            *word = self.u32()?;
        }
        Ok(words)
    }

    pub fn take(&mut self, len: u32) -> Result<Bytes, Malformed> {
        (len as usize <= self.0.len())
            .then(|| self.0.split_to(len as usize))
            .ok_or(Malformed::Short)
    }

    pub fn key(&mut self, len: u32) -> Result<Bytes, Malformed> {
        let key = self.take(len)?;
        if key.len() > MAX_KEY { Err(Malformed::LongKey(key.len())) } else { Ok(key) }
    }

    /// Reads a length, and that many bytes.
    pub fn counted(&mut self) -> Result<Bytes, Malformed> {
        let len = self.u32()?;
        self.take(len)
    }
}
