//! Fair locks: their bytes in a piece, and the rule for whose turn it is.
//!
//! Holders and waiters alike have a piece, so the record is the lock's line, and a recovery keeps
//! its order. A piece holds the lock once no piece that conflicts with it is ahead of it.

use byteorder::{BigEndian, ByteOrder};
use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, ConditionId, Piece, Pieces};

/// A place in the line of a fair lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FairLock {
    /// The number that the client has chosen for the place. It identifies the piece.
    pub handle: u64,
    /// The piece goes if its client has not claimed it for this long. 0 means never.
    pub ttl_ms: u32,
    /// Whether the lock may be held together with other shared ones.
    pub shared: bool,
    /// Whether the client will not wait. An append is then refused unless it would hold the lock,
    /// and a refusal names a holder.
    pub at_once: bool,
    /// Whether the client's daemon has taken on the time to live. Only that daemon sets this.
    pub is_timed: bool,
}

impl FairLock {
    /// The length of [`to_bytes`](Self::to_bytes).
    pub const LEN: usize = 13;
    /// How many leading bytes identify the piece in a claim or a remove. They hold the handle.
    pub const ID_LEN: usize = 8;

    /// Encodes the place as the data of a piece. An append may add a value after these bytes.
    #[inline]
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let flags = u8::from(self.shared) | u8::from(self.at_once) << 1;
        let mut bytes = [flags | u8::from(self.is_timed) << 2; Self::LEN];
        BigEndian::write_u64(&mut bytes, self.handle);
        BigEndian::write_u32(&mut bytes[Self::ID_LEN..], self.ttl_ms);
        bytes
    }

    /// Decodes a place from the start of a piece's data. Returns `None` if `data` is too short.
    #[inline]
    pub fn from_bytes(data: &[u8]) -> Option<Self> {
        let bytes: &[u8; Self::LEN] = data.first_chunk()?;
        let [shared, at_once, is_timed] = [1, 2, 4].map(|bit| bytes[Self::LEN - 1] & bit != 0);
        let (handle, ttl_ms) = (BigEndian::read_u64(bytes), BigEndian::read_u32(&bytes[8..]));
        Some(Self { handle, ttl_ms, shared, at_once, is_timed })
    }

    /// The place that `op` appends, claims or removes, if that has a time to live.
    #[inline(always)]
    pub fn with_ttl_in(op: &Op<impl AsRef<[u8]>>) -> Option<Self> {
        match op {
            Op::Append { condition: ConditionId::LOCK | ConditionId::CLAIM, data, .. }
            | Op::Remove { condition: ConditionId::LOCK, data, .. } => {
                Self::from_bytes(data.as_ref()).filter(|place| place.ttl_ms > 0)
            }
            _ => None,
        }
    }

    /// Whether this place, which is ahead of `later`, keeps that from holding the lock.
    #[inline]
    pub fn blocks(&self, later: &Self) -> bool {
        !(self.shared && later.shared)
    }

    /// Finds the piece of `client` that this claim means, and a piece that is in its way.
    ///
    /// That is the nearest one, so that each release wakes only those who are next in line.
    pub(crate) fn find<'r>(
        &self,
        client: ClientId,
        pieces: Pieces<'r>,
    ) -> Option<(Piece<'r>, Option<Piece<'r>>)> {
        let (mut any, mut exclusive) = (None, None);
        for piece in pieces.filter(|piece| piece.condition == ConditionId::LOCK) {
            let Some(place) = Self::from_bytes(piece.data) else { continue };
            if piece.owner == client && place.handle == self.handle {
                return Some((piece, if place.shared { exclusive } else { any }));
            }
            if any.is_none() || !self.at_once {
                any = Some(piece);
            }
            if !place.shared && (exclusive.is_none() || !self.at_once) {
                exclusive = Some(piece);
            }
        }
        None
    }
}
