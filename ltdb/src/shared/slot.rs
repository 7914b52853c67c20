//! A record's bytes, and how a change rewrites them.
//!
//! A slot is a header, the value, the pieces, and spare room. A vacant record with no guard may
//! have just a stub of the header: an LMASTER has many of those. Numbers are little-endian.

use std::ops::Range;

use byteorder::{ByteOrder, LE};
use ctdb_protocol::{ClientId, NodeSet, Rsn, Time, Vnn};

use crate::{Change, Edit, Flags, Guard, Header, Lock, Record};

const FLAGS: usize = 0;
const LACOUNT: usize = 1;
const DMASTER: usize = 3;
const RSN: usize = 7;
const BASE: usize = 15;
const LACCESSOR: usize = 23;
const VALUE_LEN: usize = 27;
/// The length of the pieces, below two bits for the kind of guard.
const PIECES_LEN: usize = 31;
const STUB: usize = 35;
const HOLDER: usize = 35;
const DEADLINE: usize = 43;
const TICKET: usize = 51;
/// The size of a whole header.
pub const HEAD: usize = 55;

const NO_VALUE: u32 = u32::MAX;
const LOCKED: u32 = 1 << 30;
const LENT: u32 = 1 << 31;

/// The least spare room of a record with pieces. Beyond that, their room doubles.
const PIECES_SPARE: usize = 128;
/// The spare room of a locked vacant record, which is about to get its first value.
const LOCK_SPARE: usize = 104;

/// The record in `slot`.
#[inline(always)]
pub fn read(slot: &[u8]) -> Record<'_> {
    let stub: &[u8; STUB] = slot.first_chunk().expect("a slot has a header");
    let (value_len, tagged) = (LE::read_u32(&stub[VALUE_LEN..]), LE::read_u32(&stub[PIECES_LEN..]));
    let guard = match tagged & (LOCKED | LENT) {
        0 => Guard::Free,
        LOCKED => Guard::Locked(Lock {
            client: ClientId(LE::read_u64(&slot[HOLDER..])),
            ticket: LE::read_u32(&slot[TICKET..]),
            deadline: Time(LE::read_u64(&slot[DEADLINE..])),
        }),
        _ => Guard::Lent(NodeSet(LE::read_u64(&slot[HOLDER..]))),
    };
    let header = Header {
        rsn: Rsn(LE::read_u64(&stub[RSN..])),
        base: Rsn(LE::read_u64(&stub[BASE..])),
        dmaster: Vnn(LE::read_u32(&stub[DMASTER..])),
        laccessor: Vnn(LE::read_u32(&stub[LACCESSOR..])),
        lacount: LE::read_u16(&stub[LACOUNT..]),
        flags: Flags(stub[FLAGS]),
        guard,
    };
    let body = slot.get(HEAD..).unwrap_or_default();
    let value = (value_len != NO_VALUE).then(|| &body[..value_len as usize]);
    let pieces = &body[value.map_or(0, <[u8]>::len)..][..(tagged & !(LOCKED | LENT)) as usize];
    Record { header, value, pieces }
}

/// A change to one record, measured against that record.
#[derive(Debug)]
pub struct Rewrite<'a> {
    header: &'a Header,
    edit: Option<&'a Edit<'a>>,
    value_len: Option<usize>,
    pieces_len: usize,
    /// Where the contents ended before.
    old_end: usize,
}

impl<'a> Rewrite<'a> {
    /// What `change` does to `old`, unless that is nothing, or to drop it.
    #[inline(always)]
    pub fn new(old: &Record, change: &'a Change<'a>) -> Option<Self> {
        let (header, edit) = match change {
            Change::None | Change::Remove => return None,
            Change::Header(header) => (header, None),
            Change::Edit(header, edit) => (header, Some(edit)),
        };
        let (value, pieces_len) = match edit {
            None => (old.value, old.pieces.len()),
            Some(Edit::Replace { value, pieces }) => (*value, pieces.len()),
            Some(Edit::Pieces(pieces)) => (old.value, pieces.len()),
            Some(Edit::Append(piece)) => (old.value, old.pieces.len() + piece.packed_len()),
            Some(Edit::Cut(cut)) => (old.value, old.pieces.len() - cut.len()),
        };
        let old_end = HEAD + old.image().packed_len();
        Some(Self { header, edit, value_len: value.map(<[u8]>::len), pieces_len, old_end })
    }

    #[inline]
    pub fn leaves_vacant(&self) -> bool {
        self.value_len.is_none() && self.pieces_len == 0
    }

    #[inline]
    fn pieces_start(&self) -> usize {
        HEAD + self.value_len.unwrap_or(0)
    }

    #[inline]
    fn end(&self) -> usize {
        self.pieces_start() + self.pieces_len
    }

    /// The smallest slot that holds the result.
    #[inline]
    pub fn least_size(&self) -> usize {
        let bare = self.leaves_vacant() && matches!(self.header.guard, Guard::Free);
        if bare { STUB } else { self.end() }
    }

    /// The size for a new slot, with spare room if the record is likely to grow.
    pub fn ample_size(&self) -> usize {
        let spare = match self.header.guard {
            _ if self.pieces_len > 0 => self.pieces_len.max(PIECES_SPARE),
            Guard::Locked(_) if self.leaves_vacant() => LOCK_SPARE,
            _ => 0,
        };
        self.least_size() + spare
    }

    /// Whether the result fits a slot of `size`, and does not leave most of a large one empty.
    #[inline]
    pub fn suits(&self, size: usize) -> bool {
        let least = self.least_size();
        least <= size && (self.edit.is_none() || size <= 4 * least + 1024)
    }

    /// The part of the old contents that [`Self::apply`] destroys.
    #[inline]
    pub fn overwritten(&self) -> Range<usize> {
        let start = match self.edit {
            None | Some(Edit::Append(_)) => return 0..0,
            Some(Edit::Replace { .. }) => HEAD,
            Some(Edit::Pieces(_)) => self.pieces_start(),
            Some(Edit::Cut(cut)) => self.pieces_start() + cut.start,
        };
        let end = self.end().min(self.old_end);
        if start < end { start..end } else { 0..0 }
    }

    /// Makes the change in `slot`, which holds the old record and has room for the new one.
    #[inline(always)]
    pub fn apply(&self, slot: &mut [u8]) {
        let pieces_start = self.pieces_start();
        match self.edit {
            None => {}
            Some(Edit::Replace { value, pieces }) => {
                write(slot, HEAD, value.unwrap_or_default());
                write(slot, pieces_start, pieces);
            }
            Some(Edit::Pieces(pieces)) => write(slot, pieces_start, pieces),
            Some(Edit::Append(piece)) => {
                write(slot, self.old_end, &piece.head());
                write(slot, self.end() - piece.data.len(), piece.data);
            }
            Some(Edit::Cut(cut)) if pieces_start + cut.end == self.old_end => {}
            Some(Edit::Cut(cut)) => {
                slot.copy_within(pieces_start + cut.end..self.old_end, pieces_start + cut.start);
            }
        }
        self.write_header(slot);
    }

    /// Adds a slot of `size` to `buffer`, with the result in it.
    pub fn build(&self, old: &Record, size: usize, buffer: &mut Vec<u8>) {
        let start = buffer.len();
        buffer.resize(start + HEAD, 0);
        if !matches!(self.edit, Some(Edit::Replace { .. })) {
            buffer.extend_from_slice(old.value.unwrap_or_default());
            buffer.extend_from_slice(old.pieces);
        }
        buffer.resize(buffer.len().max(start + size), 0);
        self.apply(&mut buffer[start..]);
        buffer.truncate(start + size);
    }

    #[inline(always)]
    fn write_header(&self, slot: &mut [u8]) {
        let header = self.header;
        let tag = match header.guard {
            Guard::Free => 0,
            Guard::Locked(lock) => {
                LE::write_u32(&mut slot[TICKET..], lock.ticket);
                LE::write_u64(&mut slot[HOLDER..], lock.client.0);
                LE::write_u64(&mut slot[DEADLINE..], lock.deadline.0);
                LOCKED
            }
            Guard::Lent(holders) => {
                LE::write_u64(&mut slot[HOLDER..], holders.0);
                LENT
            }
        };
        let stub: &mut [u8; STUB] = slot.first_chunk_mut().expect("a slot has a header");
        stub[FLAGS] = header.flags.0;
        LE::write_u16(&mut stub[LACOUNT..], header.lacount);
        LE::write_u32(&mut stub[DMASTER..], header.dmaster.0);
        LE::write_u64(&mut stub[RSN..], header.rsn.0);
        LE::write_u64(&mut stub[BASE..], header.base.0);
        LE::write_u32(&mut stub[LACCESSOR..], header.laccessor.0);
        LE::write_u32(&mut stub[VALUE_LEN..], self.value_len.map_or(NO_VALUE, |len| len as u32));
        LE::write_u32(&mut stub[PIECES_LEN..], self.pieces_len as u32 | tag);
    }
}

/// Writing nothing is allowed anywhere, even beyond the end of a stub.
#[inline(always)]
fn write(slot: &mut [u8], at: usize, bytes: &[u8]) {
    if !bytes.is_empty() {
        slot[at..][..bytes.len()].copy_from_slice(bytes);
    }
}
