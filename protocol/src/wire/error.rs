//! Why bytes could not be decoded.

use crate::limits::{MAX_KEY, MAX_MESSAGE};

/// Why some bytes are not a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// A field runs past the end of the message.
    #[error("a field of {wanted} bytes runs past the end of the message, which has {left} left")]
    Truncated {
        /// The field's size.
        wanted: usize,
        /// How many bytes of the message were left.
        left: usize,
    },
    /// The length field is above the limit.
    #[error("a message of {0} bytes is above the limit of {MAX_MESSAGE}")]
    MessageTooLarge(usize),
    /// The key is above the limit.
    #[error("a key of {0} bytes is above the limit of {MAX_KEY}")]
    KeyTooLarge(usize),
    /// The fields contradict each other.
    #[error("{0}")]
    Malformed(&'static str),
}
