//! What all binary formats share: framing, a bounds-checked reader, and its errors.
//!
//! Numbers are in network byte order. `docs/protocol.md` gives the layouts.

mod error;
mod frames;
mod reader;

pub use error::DecodeError;
pub use frames::Frames;
pub use reader::Reader;

/// The version of the protocol between clients and daemons.
pub const VERSION: u32 = 1;

/// The OPERATION codes that are reserved for later versions' requests between daemons. A daemon
/// answers an unknown code in this range with an error, and ignores any other unknown code.
pub const LATER_REQUESTS: std::ops::Range<u32> = 0x1000..0x2000;
