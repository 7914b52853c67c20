//! The version and the size limits of the link's format.

use std::ops::RangeInclusive;

/// The version in every envelope.
pub(crate) const VERSION: u8 = 1;
/// The largest UDP payload that fits an MTU of 1500 over both IPv4 and IPv6.
pub const DEFAULT_DATAGRAM: usize = 1452;
/// The values that the limit on sent datagrams may have. A received datagram may have any size.
pub const DATAGRAM_SIZES: RangeInclusive<usize> = 512..=65000;
/// The longest payload of a heartbeat.
pub const MAX_HEARTBEAT: usize = 128;
