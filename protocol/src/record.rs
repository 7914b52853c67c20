//! The contents of a record: its value and its pieces.

use byteorder::{BigEndian, ByteOrder};
use bytes::Bytes;

use crate::ids::{ClientId, ConditionId, Rsn};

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
    #[inline]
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
#[derive(Clone, Debug, Default)]
pub struct Pieces<'a>(pub &'a [u8]);

impl Pieces<'_> {
    /// Packs `pieces` into a list.
    pub fn pack<'p>(pieces: impl IntoIterator<Item = Piece<'p>>) -> Vec<u8> {
        let mut packed = Vec::new();
        for piece in pieces {
            packed.extend_from_slice(&piece.head());
            packed.extend_from_slice(piece.data);
        }
        packed
    }
}

impl<'a> Iterator for Pieces<'a> {
    type Item = Piece<'a>;

    #[inline]
    fn next(&mut self) -> Option<Piece<'a>> {
        let (head, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Piece::take(head, &mut self.0)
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

    /// The same image, with its bytes copied.
    pub fn copied(&self) -> Image {
        let copy = |bytes: &B| Bytes::copy_from_slice(bytes.as_ref());
        let value = self.value.as_ref().map(copy);
        Image { rsn: self.rsn, base: self.base, value, pieces: copy(&self.pieces) }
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
