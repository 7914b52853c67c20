//! The packets between Samba's processes and the daemon. Integers are in the host's byte order.

mod control;
mod fields;
mod packet;
pub mod reply;

pub use self::control::Control;
pub use self::fields::Malformed;
pub use self::packet::{Destination, Function, MAX_PACKET, Packet};
