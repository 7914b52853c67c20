//! A *cell* is the bytes that hold one record. This module reads cells and rewrites them.
//!
//! A cell is a header, the value, the pieces, and spare room. A record's guard, while it has one,
//! takes the end of that room. Numbers are little-endian.

use std::ops::Range;

use byteorder::{ByteOrder, LE};
use ctdb_protocol::{ClientId, NodeSet, Piece, Rsn, Time, Vnn};

use crate::record::{Change, Edit, Flags, Guard, Header, Lock, Record};

// Offsets in the header.
const FLAGS: usize = 0;
const LACOUNT: usize = 1;
const DMASTER: usize = 3;
const RSN: usize = 7;
const BASE: usize = 15;
const LACCESSOR: usize = 23;
const VALUE_LEN: usize = 27;
/// This word holds the length of the pieces, and in its top two bits the kind of guard.
const PIECES_LEN: usize = 31;
/// The size of the header.
pub const HEADER_LEN: usize = 35;

// Offsets in the guard.
const HOLDER: usize = 0;
const DEADLINE: usize = 8;
const TICKET: usize = 16;
/// The size of a guard.
pub const GUARD_LEN: usize = 20;

const NO_VALUE: u32 = u32::MAX;
const LOCKED: u32 = 1 << 30;
const LENT: u32 = 1 << 31;

/// The least spare room of a record with pieces. Beyond that, their room doubles.
const PIECES_SPARE: usize = 128;
/// The spare room of a locked vacant record, which is about to get its first value.
const LOCK_SPARE: usize = 104;
/// A cell below this size gets room for a guard only once it needs one. Most never do.
const SMALL: usize = 512;

/// Decodes the record in `cell`.
#[inline(always)]
pub fn read(cell: &[u8]) -> Record<'_> {
    let head: &[u8; HEADER_LEN] = cell.first_chunk().expect("a cell has a header");
    let (value_len, tagged) = (LE::read_u32(&head[VALUE_LEN..]), LE::read_u32(&head[PIECES_LEN..]));
    let tail: &[u8; GUARD_LEN] = cell.last_chunk().expect("a header is longer than a guard");
    let guard = match tagged & (LOCKED | LENT) {
        0 => Guard::Free,
        LOCKED => Guard::Locked(Lock {
            client: ClientId(LE::read_u64(&tail[HOLDER..])),
            ticket: LE::read_u32(&tail[TICKET..]),
            deadline: Time(LE::read_u64(&tail[DEADLINE..])),
        }),
        _ => Guard::Lent(NodeSet(LE::read_u64(&tail[HOLDER..]))),
    };
    let header = Header {
        rsn: Rsn(LE::read_u64(&head[RSN..])),
        base: Rsn(LE::read_u64(&head[BASE..])),
        dmaster: Vnn(LE::read_u32(&head[DMASTER..])),
        laccessor: Vnn(LE::read_u32(&head[LACCESSOR..])),
        lacount: LE::read_u16(&head[LACOUNT..]),
        flags: Flags(head[FLAGS]),
        guard,
    };
    let body = &cell[HEADER_LEN..];
    let value = (value_len != NO_VALUE).then(|| &body[..value_len as usize]);
    let pieces = &body[value.map_or(0, <[u8]>::len)..][..(tagged & !(LOCKED | LENT)) as usize];
    Record { header, value, pieces }
}

/// The packed pieces in `cell`.
pub fn pieces_mut(cell: &mut [u8]) -> &mut [u8] {
    let record = read(cell);
    let (end, len) = (HEADER_LEN + record.image().packed_len(), record.pieces.len());
    &mut cell[end - len..end]
}

/// A change to one record, with the sizes that follow from applying it to that record.
#[derive(Debug)]
pub struct Rewrite<'a> {
    header: Header,
    edit: Option<Patch<'a>>,
    value_len: Option<usize>,
    pieces_len: usize,
    /// The offset in the cell at which the old contents end.
    old_end: usize,
}

/// An [`Edit`] by value. A reference to it would keep the whole change out of registers.
#[derive(Clone, Copy, Debug)]
enum Patch<'a> {
    Replace { value: &'a [u8], pieces: &'a [u8] },
    Pieces(&'a [u8]),
    Append(Piece<'a>),
    Cut { start: usize, end: usize },
}

impl<'a> Rewrite<'a> {
    /// Works out what `change` does to `old`. Returns `None` if it does nothing, or drops the
    /// record.
    #[inline(always)]
    pub fn new(old: &Record, change: &'a Change<'a>) -> Option<Self> {
        let held = old.pieces.len();
        let (header, edit, value, pieces_len) = match *change {
            Change::None | Change::Remove => return None,
            Change::Header(header) => (header, None, old.value, held),
            Change::Edit(header, Edit::Replace { value, pieces }) => {
                let patch = Patch::Replace { value: value.unwrap_or_default(), pieces };
                (header, Some(patch), value, pieces.len())
            }
            Change::Edit(header, Edit::Pieces(ref pieces)) => {
                (header, Some(Patch::Pieces(pieces)), old.value, pieces.len())
            }
            Change::Edit(header, Edit::Append(piece)) => {
                (header, Some(Patch::Append(piece)), old.value, held + piece.packed_len())
            }
            Change::Edit(header, Edit::Cut(Range { start, end })) => {
                (header, Some(Patch::Cut { start, end }), old.value, held - (end - start))
            }
        };
        let old_end = HEADER_LEN + old.image().packed_len();
        Some(Self { header, edit, value_len: value.map(<[u8]>::len), pieces_len, old_end })
    }

    #[inline]
    pub fn leaves_vacant(&self) -> bool {
        self.value_len.is_none() && self.pieces_len == 0
    }

    #[inline]
    fn pieces_start(&self) -> usize {
        HEADER_LEN + self.value_len.unwrap_or(0)
    }

    #[inline]
    fn end(&self) -> usize {
        self.pieces_start() + self.pieces_len
    }

    /// The size of the smallest cell that holds the result.
    #[inline(always)]
    pub fn min_size(&self) -> usize {
        self.end() + if matches!(self.header.guard, Guard::Free) { 0 } else { GUARD_LEN }
    }

    /// The size for a new cell, with spare room if the record is likely to grow.
    pub fn size_with_spare(&self) -> usize {
        let spare = match self.header.guard {
            _ if self.pieces_len > 0 => self.pieces_len.max(PIECES_SPARE),
            Guard::Locked(_) if self.leaves_vacant() => LOCK_SPARE,
            Guard::Free if self.end() < SMALL => return self.end(),
            _ => 0,
        };
        self.end() + spare + GUARD_LEN
    }

    /// Whether the result fits a cell of `size`, and does not leave most of a large one empty.
    #[inline(always)]
    pub fn fits(&self, size: usize) -> bool {
        let min = self.min_size();
        min <= size && (self.edit.is_none() || size <= 4 * min + 1024)
    }

    /// The range of the old contents that [`Self::apply`] destroys, not counting any that lie where
    /// the guard goes.
    #[inline(always)]
    pub fn overwritten(&self) -> Range<usize> {
        let start = match self.edit {
            None | Some(Patch::Append(_)) => self.old_end,
            Some(Patch::Replace { .. }) => HEADER_LEN,
            Some(Patch::Pieces(_)) => self.pieces_start(),
            Some(Patch::Cut { start, .. }) => self.pieces_start() + start,
        };
        start..self.end().min(self.old_end)
    }

    /// How many bytes at the start of the old cell stay as they are, if [`Self::apply`] needs no
    /// others.
    pub fn unmoved(&self) -> Option<usize> {
        self.overwritten().is_empty().then(|| self.end().min(self.old_end))
    }

    /// Makes the change in `cell`, which holds the old record and has room for the new one.
    #[inline(always)]
    pub fn apply(&self, cell: &mut [u8]) {
        self.write_contents(cell);
        self.write_header(cell);
    }

    #[inline(always)]
    fn write_contents(&self, cell: &mut [u8]) {
        let pieces_start = self.pieces_start();
        match self.edit {
            None => {}
            Some(Patch::Replace { value, pieces }) => {
                write(cell, HEADER_LEN, value);
                write(cell, pieces_start, pieces);
            }
            Some(Patch::Pieces(pieces)) => write(cell, pieces_start, pieces),
            Some(Patch::Append(piece)) => {
                write(cell, self.old_end, &piece.head());
                write(cell, self.end() - piece.data.len(), piece.data);
            }
            Some(Patch::Cut { end, .. }) if pieces_start + end == self.old_end => {}
            Some(Patch::Cut { start, end }) => {
                cell.copy_within(pieces_start + end..self.old_end, pieces_start + start);
            }
        }
    }

    /// Appends to `buffer` a new cell of `size` that holds the result.
    pub fn build(&self, old: &Record, size: usize, buffer: &mut Vec<u8>) {
        let start = buffer.len();
        buffer.resize(start + HEADER_LEN, 0);
        if !matches!(self.edit, Some(Patch::Replace { .. })) {
            buffer.extend_from_slice(old.value.unwrap_or_default());
            buffer.extend_from_slice(old.pieces);
        }
        buffer.resize(buffer.len().max(start + size), 0);
        self.write_contents(&mut buffer[start..]);
        buffer.truncate(start + size);
        self.write_header(&mut buffer[start..]);
    }

    #[inline(always)]
    fn write_header(&self, cell: &mut [u8]) {
        let header = self.header;
        let tail: &mut [u8; GUARD_LEN] =
            cell.last_chunk_mut().expect("a header is longer than a guard");
        let tag = match header.guard {
            Guard::Free => 0,
            Guard::Locked(lock) => {
                LE::write_u32(&mut tail[TICKET..], lock.ticket);
                LE::write_u64(&mut tail[HOLDER..], lock.client.0);
                LE::write_u64(&mut tail[DEADLINE..], lock.deadline.0);
                LOCKED
            }
            Guard::Lent(holders) => {
                LE::write_u64(&mut tail[HOLDER..], holders.0);
                LENT
            }
        };
        let head: &mut [u8; HEADER_LEN] = cell.first_chunk_mut().expect("a cell has a header");
        head[FLAGS] = header.flags.0;
        LE::write_u16(&mut head[LACOUNT..], header.lacount);
        LE::write_u32(&mut head[DMASTER..], header.dmaster.0);
        LE::write_u64(&mut head[RSN..], header.rsn.0);
        LE::write_u64(&mut head[BASE..], header.base.0);
        LE::write_u32(&mut head[LACCESSOR..], header.laccessor.0);
        LE::write_u32(&mut head[VALUE_LEN..], self.value_len.map_or(NO_VALUE, |len| len as u32));
        LE::write_u32(&mut head[PIECES_LEN..], self.pieces_len as u32 | tag);
    }
}

/// Copies `bytes` into `cell`. Most changes leave a part empty, so the test saves a `memcpy` call.
#[inline(always)]
fn write(cell: &mut [u8], at: usize, bytes: &[u8]) {
    if !bytes.is_empty() {
        cell[at..][..bytes.len()].copy_from_slice(bytes);
    }
}
