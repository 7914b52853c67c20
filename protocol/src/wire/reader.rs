//! Reads fields from a message, and never trusts a length.

use bytes::{Buf, Bytes};

use super::error::DecodeError;
use crate::limits::MAX_KEY;

type Result<T> = std::result::Result<T, DecodeError>;

/// The part of a message that is yet to be read.
pub struct Reader(Bytes);

#[allow(missing_docs, reason = "each method reads what it is named for")]
impl Reader {
    pub fn new(bytes: Bytes) -> Self {
        Self(bytes)
    }

    pub fn rest(self) -> Bytes {
        self.0
    }

    fn need(&self, wanted: usize) -> Result<()> {
        let left = self.0.len();
        if wanted <= left { Ok(()) } else { Err(DecodeError::Truncated { wanted, left }) }
    }

    pub fn u8(&mut self) -> Result<u8> {
        self.need(1).map(|()| self.0.get_u8())
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.need(4).map(|()| self.0.get_u32())
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.need(8).map(|()| self.0.get_u64())
    }

    pub fn take(&mut self, len: usize) -> Result<Bytes> {
        self.need(len).map(|()| self.0.split_to(len))
    }

    /// Reads a length, and that many bytes.
    pub fn bytes(&mut self) -> Result<Bytes> {
        let len = self.u32()?;
        self.take(len as usize)
    }

    pub fn key(&mut self) -> Result<Bytes> {
        let key = self.bytes()?;
        if key.len() > MAX_KEY { Err(DecodeError::KeyTooLarge(key.len())) } else { Ok(key) }
    }

    pub fn text(&mut self) -> Result<String> {
        String::from_utf8(self.bytes()?.into())
            .map_err(|_| DecodeError::Malformed("a text field is not UTF-8"))
    }

    /// Reads a field that a sender may leave out, with all after it. It is then the default.
    pub fn trailing<T: Default>(&mut self, read: fn(&mut Self) -> Result<T>) -> Result<T> {
        if self.0.is_empty() { Ok(T::default()) } else { read(self) }
    }

    /// Reads a count, and that many items. The count may lie, so it reserves no memory.
    pub fn list<T>(&mut self, mut read: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.u32()?).map(|_| read(self)).collect()
    }
}
