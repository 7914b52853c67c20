//! A record as one node keeps it, and the ways in which it can change.

use std::borrow::Cow;
use std::ops::Range;

use ctdb_protocol::{ClientId, DbId, Image, KeyHash, NodeSet, Piece, Pieces, Rsn, Time, Vnn};

/// Identifies a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a> {
    /// The database that the record belongs to.
    pub db: DbId,
    /// The key that the user gave.
    pub bytes: &'a [u8],
    /// The hash of the database and the key. It picks the LMASTER and the shard.
    pub hash: KeyHash,
}

impl<'a> Key<'a> {
    /// The key of the record called `bytes` in `db`.
    #[inline(always)]
    pub fn new(db: DbId, bytes: &'a [u8]) -> Self {
        Self { db, bytes, hash: KeyHash::of(db, bytes) }
    }

    /// The index of the shard that holds the record. `shards` must be a power of two.
    #[inline]
    pub fn shard(&self, shards: usize) -> usize {
        self.hash.0 as usize & (shards - 1)
    }
}

/// What a node keeps about a record, beside its contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// The record's sequence number, which grows with each change to its contents.
    pub rsn: Rsn,
    /// The RSN of the last store or delete.
    pub base: Rsn,
    /// The node that owns the record. If that is another node, this record is only a copy.
    pub dmaster: Vnn,
    /// The last node to ask for the record.
    pub laccessor: Vnn,
    /// How many times in a row LACCESSOR has asked for the record.
    pub lacount: u16,
    /// State that the daemon and the bypass keep for each other.
    pub flags: Flags,
    /// The lock or the read copies that a change has to wait for.
    pub guard: Guard,
}

/// The flag bits of a [`Header`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u8);

impl Flags {
    /// Requests wait for this record in the daemon, so every change must go through it.
    pub const PINNED: Self = Self(1);
    /// Nobody has used this vacant record since the collector's last pass.
    pub const IDLE: Self = Self(2);
    /// This copy is current, and stays so until its DMASTER revokes it.
    pub const READ_COPY: Self = Self(4);
    /// Nobody has read this read copy yet.
    pub const UNREAD: Self = Self(8);
    /// Another node has fetched the record since it last changed.
    pub const FETCHED: Self = Self(16);
    /// The last read copies of the record were used, so new ones are worth lending at once.
    pub const POPULAR: Self = Self(32);
    /// The record's current value is in a file that Samba maps, and only the daemon can read it.
    pub const CHECKED_OUT: Self = Self(64);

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

/// What a change to a record has to wait for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Guard {
    /// Nothing: the record may be changed at once.
    #[default]
    Free,
    /// A client's lock, which may have expired.
    Locked(Lock),
    /// These nodes have read copies, which must be revoked first.
    Lent(NodeSet),
}

impl Guard {
    /// Whether the record may be changed at `now`.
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
    /// The client that holds the lock.
    pub client: ClientId,
    /// The REQID of the request that took the lock.
    pub ticket: u32,
    /// When LCKTIMEOUT runs out, by this node's clock.
    pub deadline: Time,
}

/// A record, borrowed from the store that holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record<'a> {
    /// The record's header.
    pub header: Header,
    /// The record's value, if it has one.
    pub value: Option<&'a [u8]>,
    /// The record's pieces, packed end to end. [`Self::pieces`] unpacks them.
    pub pieces: &'a [u8],
}

impl<'a> Record<'a> {
    /// The part of the record that is sent to other nodes and to clients.
    #[inline]
    pub fn image(&self) -> Image<&'a [u8]> {
        let Header { rsn, base, .. } = self.header;
        Image { rsn, base, value: self.value, pieces: self.pieces }
    }

    /// The record's pieces, oldest first.
    #[inline]
    pub fn pieces(&self) -> Pieces<'a> {
        Pieces(self.pieces)
    }

    /// Whether the record has neither a value nor a piece.
    #[inline]
    pub fn is_vacant(&self) -> bool {
        self.value.is_none() && self.pieces.is_empty()
    }

    /// Whether the record has so many pieces that the daemon keeps an index of them.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.pieces.len() > Pieces::CROWDED
    }

    /// The change that gives the record `header`, and only those of its pieces that `keep` picks.
    pub fn retain(&self, header: Header, keep: impl Fn(&Piece) -> bool) -> Change<'static> {
        if self.pieces().all(|piece| keep(&piece)) {
            return Change::Header(header);
        }
        Change::Edit(header, Edit::Pieces(Pieces::pack(self.pieces().filter(keep))))
    }

    /// The change that merges `image`, another copy of the record, into this copy.
    ///
    /// The copy with the later store or delete wins outright. Two copies that date from the same
    /// store have the same value, and the result has the pieces of both.
    pub fn merge<'i>(&self, image: Image<&'i [u8]>) -> Change<'i> {
        let header = Header { rsn: self.header.rsn.max(image.rsn), ..self.header };
        if image.base < header.base {
            return Change::Header(header);
        }
        if image.base > header.base {
            return Change::replace(Header { base: image.base, ..header }, image);
        }
        let mut offered = Pieces(image.pieces);
        // No piece is newer than its record, so the first test usually saves the pass.
        let is_newest = |rsn| {
            self.header.rsn < rsn || self.pieces().last().is_none_or(|newest| newest.rsn < rsn)
        };
        match (offered.next(), offered.next()) {
            (None, _) => Change::Header(header),
            (Some(piece), None) if is_newest(piece.rsn) => {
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

/// A change to one record. A record that is not stored counts as vacant, and is created.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// The record stays as it is.
    None,
    /// The record gets a new header, and keeps its contents.
    Header(Header),
    /// The record gets a new header, and its contents are edited.
    Edit(Header, Edit<'a>),
    /// The record is dropped from the store, and leaves no tombstone.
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
    /// These bytes are cut out of the packed pieces. In a crowded record they may leave a hole.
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
