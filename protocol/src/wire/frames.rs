//! Cuts a stream of packets into messages.

use bytes::{Buf, Bytes, BytesMut};

use super::error::DecodeError;
use crate::limits::{MAX_MESSAGE, MAX_PACKET};

/// The bytes received on one connection that do not yet make a whole message.
#[derive(Debug, Default)]
pub struct Frames(BytesMut);

impl Frames {
    /// Appends received bytes.
    pub fn push(&mut self, packet: &[u8]) {
        self.0.extend_from_slice(packet);
    }

    /// The bytes that have been received and not yet taken. They start with a length field.
    pub fn pending(&self) -> &[u8] {
        &self.0
    }

    /// Takes the next whole message, without its length field.
    ///
    /// After an error the next message cannot be found, so the caller must drop the stream.
    pub fn pop(&mut self) -> Result<Option<Bytes>, DecodeError> {
        let Some((length, rest)) = self.0.split_first_chunk() else { return Ok(None) };
        let length = u32::from_be_bytes(*length) as usize;
        if length > MAX_MESSAGE {
            return Err(DecodeError::MessageTooLarge(length));
        }
        if rest.len() < length {
            return Ok(None);
        }
        self.0.advance(4);
        let frame = self.0.split_to(length).freeze();
        if length > MAX_PACKET {
            // Move the remainder to a new buffer, so that the large one is freed with the message.
            self.0 = BytesMut::from(&self.0[..]);
        }
        Ok(Some(frame))
    }
}
