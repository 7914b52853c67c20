//! A record as one node keeps it, and the ways in which it can change.

use std::borrow::Cow;
use std::ops::Range;

use ctdb_protocol::{ClientId, DbId, Image, KeyHash, NodeSet, Piece, Pieces, Rsn, Time, Vnn};

/// Names a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a> {
    /// Its database.
    pub db: DbId,
    /// The key that the user gave.
    pub bytes: &'a [u8],
    /// The hash of both.
    pub hash: KeyHash,
}

impl<'a> Key<'a> {
    /// The record called `bytes` in `db`.
    #[inline(always)]
    pub fn new(db: DbId, bytes: &'a [u8]) -> Self {
        Self { db, bytes, hash: KeyHash::of(db, bytes) }
    }

    /// Which of `shards` holds it. Their number is a power of two.
    #[inline]
    pub fn shard(&self, shards: usize) -> usize {
        self.hash.0 as usize & (shards - 1)
    }
}

/// What a node keeps about a record, beside its contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// RSN.
    pub rsn: Rsn,
    /// The RSN of the last store or delete.
    pub base: Rsn,
    /// DMASTER. Where it is not this node, the record is only a copy.
    pub dmaster: Vnn,
    /// LACCESSOR.
    pub laccessor: Vnn,
    /// LACOUNT.
    pub lacount: u16,
    /// Notes that the daemon and the bypass leave for each other.
    pub flags: Flags,
    /// What stands in the way of a change.
    pub guard: Guard,
}

/// The yes-or-no parts of a [`Header`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u8);

impl Flags {
    /// Requests wait for this record in the daemon, so every change must go through it.
    pub const PINNED: Self = Self(1);
    /// Nobody has used this vacant record since the collector last came by.
    pub const IDLE: Self = Self(2);
    /// This copy is current, and stays so until its DMASTER revokes it.
    pub const READ_COPY: Self = Self(4);
    /// Nobody has read this read copy yet.
    pub const UNREAD: Self = Self(8);
    /// Another node has fetched the record since it last changed.
    pub const FETCHED: Self = Self(16);
    /// The last read copies of the record were used, so new ones are worth lending at once.
    pub const POPULAR: Self = Self(32);

    /// Whether `flag` is set.
    #[inline]
    pub const fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    /// Sets or clears `flag`.
    #[inline]
    pub const fn set(&mut self, flag: Self, on: bool) {
        self.0 = if on { self.0 | flag.0 } else { self.0 & !flag.0 };
    }
}

/// What stands in the way of a change to a record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Guard {
    /// Nothing.
    #[default]
    Free,
    /// A client's lock, which may have expired.
    Locked(Lock),
    /// These nodes have read copies.
    Lent(NodeSet),
}

impl Guard {
    /// Whether nothing is in the way at `now`.
    #[inline]
    pub fn is_free(&self, now: Time) -> bool {
        match self {
            Self::Free => true,
            Self::Locked(lock) => lock.deadline <= now,
            Self::Lent(_) => false,
        }
    }
}

/// A record lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    /// Who holds it.
    pub client: ClientId,
    /// The REQID that the client took it with.
    pub ticket: u32,
    /// When LCKTIMEOUT runs out, by this node's clock.
    pub deadline: Time,
}

/// A record, where it lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record<'a> {
    /// Its header.
    pub header: Header,
    /// Its value, if it has one.
    pub value: Option<&'a [u8]>,
    /// Its pieces, packed.
    pub pieces: &'a [u8],
}

impl<'a> Record<'a> {
    /// Its contents.
    #[inline]
    pub fn image(&self) -> Image<&'a [u8]> {
        let Header { rsn, base, .. } = self.header;
        Image { rsn, base, value: self.value, pieces: self.pieces }
    }

    /// Its pieces, oldest first.
    #[inline]
    pub fn pieces(&self) -> Pieces<'a> {
        Pieces(self.pieces)
    }

    /// Whether it has neither a value nor a piece.
    #[inline]
    pub fn is_vacant(&self) -> bool {
        self.value.is_none() && self.pieces.is_empty()
    }

    /// The change that gives the record `header`, and only those of its pieces that `keep` picks.
    pub fn retain(&self, header: Header, keep: impl Fn(&Piece) -> bool) -> Change<'static> {
        if self.pieces().all(|piece| keep(&piece)) {
            return Change::Header(header);
        }
        Change::Edit(header, Edit::Pieces(Pieces::pack(self.pieces().filter(keep))))
    }

    /// The change that adds what `image` knows to this copy.
    ///
    /// A later store or delete sweeps away all that came before it. Two images that date from the
    /// same one have the same value, and between them they know more pieces.
    pub fn merge<'i>(&self, image: Image<&'i [u8]>) -> Change<'i> {
        let header = Header { rsn: self.header.rsn.max(image.rsn), ..self.header };
        if image.base < header.base {
            return Change::Header(header);
        }
        if image.base > header.base {
            return Change::replace(Header { base: image.base, ..header }, image);
        }
        let mut offered = Pieces(image.pieces);
        let newest = self.pieces().last().map(|piece| piece.rsn);
        match (offered.next(), offered.next()) {
            (None, _) => Change::Header(header),
            (Some(piece), None) if newest < Some(piece.rsn) => {
                Change::Edit(header, Edit::Append(piece))
            }
            _ => {
                let mut all: Vec<_> = self.pieces().chain(image.pieces()).collect();
                all.sort_by_key(|piece| (piece.rsn, piece.owner, piece.ticket));
                all.dedup();
                Change::Edit(header, Edit::Pieces(Pieces::pack(all)))
            }
        }
    }
}

/// What is to become of a record. One that is not stored counts as vacant, and is created.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// Nothing.
    None,
    /// It gets a new header.
    Header(Header),
    /// It gets a new header, and its contents change.
    Edit(Header, Edit<'a>),
    /// It is dropped from the store.
    Remove,
}

/// A change to a record's contents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit<'a> {
    /// Both the value and the pieces are replaced.
    Replace {
        /// The new value.
        value: Option<&'a [u8]>,
        /// The new pieces, packed.
        pieces: &'a [u8],
    },
    /// The pieces are replaced by this packed list.
    Pieces(Vec<u8>),
    /// A piece is added at the end.
    Append(Piece<'a>),
    /// These bytes are cut out of the packed pieces.
    Cut(Range<usize>),
}

impl<'a> Change<'a> {
    /// The change that gives a record `header` and the contents of `image`.
    pub fn replace(header: Header, image: Image<&'a [u8]>) -> Self {
        Self::Edit(header, Edit::Replace { value: image.value, pieces: image.pieces })
    }

    /// The new header, unless the change is to do nothing or to drop the record.
    #[inline]
    pub fn header_mut(&mut self) -> Option<&mut Header> {
        match self {
            Self::Header(header) | Self::Edit(header, _) => Some(header),
            Self::None | Self::Remove => None,
        }
    }
}

impl Edit<'_> {
    /// The value and the packed pieces that `old` has after the edit.
    pub fn result<'r>(&'r self, old: &Record<'r>) -> (Option<&'r [u8]>, Cow<'r, [u8]>) {
        match self {
            Self::Replace { value, pieces } => (*value, Cow::Borrowed(pieces)),
            Self::Pieces(pieces) => (old.value, Cow::Borrowed(pieces)),
            Self::Append(piece) => {
                (old.value, [old.pieces, &piece.head(), piece.data].concat().into())
            }
            Self::Cut(cut) => {
                (old.value, [&old.pieces[..cut.start], &old.pieces[cut.end..]].concat().into())
            }
        }
    }
}
