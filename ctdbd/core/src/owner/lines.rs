//! Waiting appends that contend for the same thing stand in a *line*.
//!
//! Whatever blocks the oldest in a line blocks the others too. So only the oldest waits for a piece
//! to go, and the next is tried when it has left. Otherwise each release of a hot range would have
//! all of its waiters tried, only to find the new holder in their way.

use bytes::Bytes;
use ctdb_protocol::{ClientId, ConditionId, Piece};
use ltdb::condition::{ByteRange, ShareMode};

/// What the appends in a line have in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Line {
    /// They want byte-range locks of this kind, on ranges that include this byte.
    Byte { at: u64, exclusive: bool },
    /// They want to open a file with this access and share mode.
    Open(u32, u32),
    /// They want to append this unique data.
    Unique(Bytes),
}

/// A handle's claim to a byte.
pub type Holder = (ClientId, u64, u64);

/// Where a blocked append stands.
pub struct Standing {
    pub line: Line,
    /// For a shared lock: who wants it, and who has the exclusive one in its way. A handle's own
    /// exclusive lock does not block it, which is the one exception to the rule of a line.
    pub holders: Option<(Holder, Holder)>,
}

impl Standing {
    /// The line for the append of `data` by `client`, which has found `obstacle` in its way.
    pub fn of(client: ClientId, data: &Bytes, obstacle: &Piece) -> Option<Self> {
        let line = match obstacle.condition {
            ConditionId::UNIQUE => Line::Unique(data.clone()),
            ConditionId::SHARE_MODE => {
                ShareMode::from_bytes(data).map(|open| Line::Open(open.access, open.share))?
            }
            ConditionId::BYTE_RANGE => {
                let (want, held) =
                    ByteRange::from_bytes(data).zip(ByteRange::from_bytes(obstacle.data))?;
                let (at, exclusive) = (contested_byte(&want, &held)?, want.exclusive);
                let holders = ((client, want.handle, at), (obstacle.owner, held.handle, at));
                let holders = (!exclusive).then_some(holders);
                return Some(Self { line: Line::Byte { at, exclusive }, holders });
            }
            _ => return None,
        };
        Some(Self { line, holders: None })
    }
}

/// A byte that two overlapping ranges share, unless one is empty. It is the one with the roundest
/// offset, so that ranges that differ a little still meet in a few lines.
fn contested_byte(one: &ByteRange, other: &ByteRange) -> Option<u64> {
    let last_of = |range: &ByteRange| range.offset.checked_add(range.length.checked_sub(1)?);
    let (first, last) = (one.offset.max(other.offset), last_of(one)?.min(last_of(other)?));
    let low_bits = (first ^ last).checked_ilog2().unwrap_or(0);
    Some(last >> low_bits << low_bits)
}
