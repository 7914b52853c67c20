//! The contents of a record: its value and its pieces.

use std::ops::Range;

use byteorder::{BigEndian, ByteOrder};
use bytes::Bytes;

use crate::ids::{ClientId, ConditionId, Rsn};

/// A hole is a piece with this RSN, which no append can give.
const HOLE: Rsn = Rsn(u64::MAX);

/// What one conditional append added to a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece<'a> {
    /// The client that appended the piece.
    pub owner: ClientId,
    /// The RSN that the append gave the record. Pieces are in this order.
    pub rsn: Rsn,
    /// The REQID of the append. A retried append finds its piece by this, and adds no second one.
    pub ticket: u32,
    /// The condition that admitted the piece.
    pub condition: ConditionId,
    /// The data that the client appended.
    pub data: &'a [u8],
}

impl<'a> Piece<'a> {
    /// The size of a piece's header, in bytes.
    pub const HEAD: usize = 28;

    /// The piece's header as it is stored and sent: the data's length, and all other fields.
    #[inline]
    pub fn head(&self) -> [u8; Piece::HEAD] {
        let mut head = [0; Piece::HEAD];
        BigEndian::write_u32(&mut head[0..], self.data.len() as u32);
        BigEndian::write_u64(&mut head[4..], self.owner.0);
        BigEndian::write_u64(&mut head[12..], self.rsn.0);
        BigEndian::write_u32(&mut head[20..], self.ticket);
        BigEndian::write_u32(&mut head[24..], self.condition.0);
        head
    }

    /// The piece that `head` describes, taking its data from the front of `rest`.
    #[inline(always)]
    pub(crate) fn take(head: &[u8; Piece::HEAD], rest: &mut &'a [u8]) -> Option<Self> {
        Some(Self {
            data: rest.split_off(..BigEndian::read_u32(&head[0..]) as usize)?,
            owner: ClientId(BigEndian::read_u64(&head[4..])),
            rsn: Rsn(BigEndian::read_u64(&head[12..])),
            ticket: BigEndian::read_u32(&head[20..]),
            condition: ConditionId(BigEndian::read_u32(&head[24..])),
        })
    }

    /// The piece's size in a packed list, in bytes.
    #[inline]
    pub fn packed_len(&self) -> usize {
        Self::HEAD + self.data.len()
    }
}

/// A packed list of pieces, each a header and its data, and an iterator over it.
///
/// In an LTDB, a list of more than [`Self::CROWDED`] bytes may have *holes* where pieces were. The
/// iterator skips them, and no message has any.
#[derive(Clone, Debug, Default)]
pub struct Pieces<'a>(pub &'a [u8]);

impl<'a> Pieces<'a> {
    /// A list of up to this many bytes has no holes.
    pub const CROWDED: usize = 128 << 10;

    /// Packs `pieces` into a list.
    pub fn pack<'p>(pieces: impl IntoIterator<Item = Piece<'p>>) -> Vec<u8> {
        let mut packed = Vec::new();
        for piece in pieces {
            packed.extend_from_slice(&piece.head());
            packed.extend_from_slice(piece.data);
        }
        packed
    }

    /// The pieces from the offset `start` on, each with its byte range in the list.
    #[inline]
    pub fn places_from(self, start: usize) -> impl Iterator<Item = (Piece<'a>, Range<usize>)> {
        let (len, mut rest) = (self.0.len(), Self(&self.0[start..]));
        std::iter::from_fn(move || {
            let piece = rest.next()?;
            let end = len - rest.0.len();
            Some((piece, end - piece.packed_len()..end))
        })
    }

    /// The first piece that `matches`, with its byte range in the list. This is the bypass's inner
    /// loop, so only a match is tested for being a hole. `matches` sees holes under condition 0.
    #[inline(always)]
    pub fn first_match(
        self,
        mut matches: impl FnMut(&Piece) -> bool,
    ) -> Option<(Piece<'a>, Range<usize>)> {
        let mut rest = self.0;
        loop {
            let (head, tail) = rest.split_first_chunk()?;
            rest = tail;
            let piece = Piece::take(head, &mut rest)?;
            if matches(&piece) && piece.rsn != HOLE {
                let end = self.0.len() - rest.len();
                return Some((piece, end - piece.packed_len()..end));
            }
        }
    }

    /// Turns the piece that `packed` holds into a hole.
    pub fn make_hole(packed: &mut [u8]) {
        let (head, data) = packed.split_at_mut(Piece::HEAD);
        let (owner, condition) = (ClientId(0), ConditionId(0));
        head.copy_from_slice(&Piece { owner, rsn: HOLE, ticket: 0, condition, data }.head());
    }

    /// Moves the pieces in `packed` together at its start, and returns their length.
    pub fn close_holes(packed: &mut [u8]) -> usize {
        let (mut len, mut from) = (0, 0);
        loop {
            let mut places = Pieces(packed).places_from(from).map(|(_, place)| place);
            let Some(mut run) = places.next() else { return len };
            while let Some(next) = places.next().filter(|next| next.start == run.end) {
                run.end = next.end;
            }
            drop(places);
            packed.copy_within(run.clone(), len);
            (len, from) = (len + run.len(), run.end);
        }
    }
}

impl<'a> Iterator for Pieces<'a> {
    type Item = Piece<'a>;

    #[inline]
    fn next(&mut self) -> Option<Piece<'a>> {
        loop {
            let (head, rest) = self.0.split_first_chunk()?;
            self.0 = rest;
            let piece = Piece::take(head, &mut self.0)?;
            if piece.rsn != HOLE {
                return Some(piece);
            }
        }
    }
}

/// A record's contents at one moment, or the part of them that one node knows.
///
/// `B` is a borrowed slice while the bytes lie in the LTDB, and [`Bytes`] in a message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Image<B = Bytes> {
    /// The record's RSN.
    pub rsn: Rsn,
    /// The RSN of the last store or delete. That operation set the value, and no piece is older.
    pub base: Rsn,
    /// The value, which may be empty. `None` if none was stored, or it was deleted.
    pub value: Option<B>,
    /// The pieces, as the packed list that [`Pieces`] reads.
    pub pieces: B,
}

impl<B: AsRef<[u8]>> Image<B> {
    /// The pieces, oldest first.
    #[inline]
    pub fn pieces(&self) -> Pieces<'_> {
        Pieces(self.pieces.as_ref())
    }

    /// Whether the record has no value and no pieces. Clients see such a record as missing.
    #[inline]
    pub fn is_vacant(&self) -> bool {
        self.value.is_none() && self.pieces.as_ref().is_empty()
    }

    /// The same image, with its bytes borrowed.
    #[inline]
    pub fn borrowed(&self) -> Image<&[u8]> {
        let value = self.value.as_ref().map(B::as_ref);
        Image { rsn: self.rsn, base: self.base, value, pieces: self.pieces.as_ref() }
    }

    /// The same image, with its bytes copied, and no holes among its pieces.
    pub fn copied(&self) -> Image {
        let copy = |bytes: &B| Bytes::copy_from_slice(bytes.as_ref());
        let value = self.value.as_ref().map(copy);
        let mut pieces = self.pieces.as_ref().to_vec();
        if pieces.len() > Pieces::CROWDED {
            let len = Pieces::close_holes(&mut pieces);
            pieces.truncate(len);
        }
        Image { rsn: self.rsn, base: self.base, value, pieces: pieces.into() }
    }

    /// What a fetch returns, in parts: the value, then each piece's data.
    #[inline]
    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        self.value.iter().map(B::as_ref).chain(self.pieces().map(|piece| piece.data))
    }

    /// The size of the value and the packed pieces together, in bytes.
    #[inline]
    pub fn packed_len(&self) -> usize {
        self.value.as_ref().map_or(0, |value| value.as_ref().len()) + self.pieces.as_ref().len()
    }
}
