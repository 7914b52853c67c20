//! Cuts a stream of packets into messages.

use bytes::{Buf, Bytes, BytesMut};

use super::DecodeError;
use crate::limits::{MAX_MESSAGE, MAX_PACKET};

/// The bytes received on one connection that do not yet make a whole message.
#[derive(Debug, Default)]
pub struct Frames(BytesMut);

impl Frames {
    /// Adds what was received.
    pub fn push(&mut self, packet: &[u8]) {
        self.0.extend_from_slice(packet);
    }

    /// What has been received and not yet taken. It starts with a length field.
    pub fn pending(&self) -> &[u8] {
        &self.0
    }

    /// Takes the next whole message, without its length field. An error is final.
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
            // Leave the large buffer to the message, so that it is freed with it.
            self.0 = BytesMut::from(&self.0[..]);
        }
        Ok(Some(frame))
    }
}
