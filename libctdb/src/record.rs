//! [`Record`] and [`Piece`]: a caller's copy of a record, in buffers that each thread reuses.

use std::cell::RefCell;
use std::fmt;

use ctdb_protocol::{ClientId, ConditionId, Image};

use crate::condition::Condition;
use crate::smb::{ByteRange, ShareMode};

/// A copy of a record as it was at one moment: its value, then its pieces.
///
/// Fetching a missing key also gives a `Record`, for which [`exists`](Self::exists) is false.
#[derive(Clone, Default)]
pub struct Record(Option<Box<Contents>>);

#[derive(Clone, Default)]
struct Contents {
    rsn: u64,
    value_len: Option<usize>,
    /// The value, then each piece's data.
    bytes: Vec<u8>,
    pieces: Vec<PieceEntry>,
    /// Set only in a locked record, which needs its key to unlock.
    key: Vec<u8>,
}

/// A piece's owner and condition, and where its data lies in [`Contents::bytes`].
#[derive(Clone, Copy)]
struct PieceEntry {
    owner: ClientId,
    rsn: u64,
    condition: ConditionId,
    start: usize,
    end: usize,
}

static MISSING: Contents =
    Contents { rsn: 0, value_len: None, bytes: Vec::new(), pieces: Vec::new(), key: Vec::new() };

/// How many dropped records a thread keeps for reuse, so that a fetch need not allocate.
const SPARES: usize = 16;
/// A dropped record whose buffers are larger than this is freed instead.
const SPARE_BYTES: usize = 16 << 10;

thread_local! {
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    static SPARE: RefCell<Vec<Box<Contents>>> = const { RefCell::new(Vec::new()) };
}

impl Record {
    /// Whether the record exists, which it does if it has a value, even an empty one, or a piece.
    #[inline]
    pub fn exists(&self) -> bool {
        self.contents().value_len.is_some() || !self.contents().pieces.is_empty()
    }

    /// The value that was last stored. `None` if none was, or the record has been deleted since.
    #[inline]
    pub fn value(&self) -> Option<&[u8]> {
        self.contents().value_len.map(|len| &self.bytes()[..len])
    }

    /// The pieces, oldest first.
    #[inline]
    pub fn pieces(&self) -> impl ExactSizeIterator<Item = Piece<'_>> + DoubleEndedIterator {
        self.contents().pieces.iter().map(|entry| self.piece_of(entry))
    }

    /// The piece at this position in [`pieces`](Self::pieces).
    #[inline]
    pub fn piece(&self, index: usize) -> Option<Piece<'_>> {
        self.contents().pieces.get(index).map(|entry| self.piece_of(entry))
    }

    /// The value and the data of every piece, end to end.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.contents().bytes
    }

    /// The record sequence number, which grows with each change. See
    /// [`Database::watch`](crate::Database::watch).
    #[inline]
    pub fn rsn(&self) -> u64 {
        self.contents().rsn
    }

    /// The pieces, each with the RSN that its append gave the record.
    pub(crate) fn pieces_with_rsns(&self) -> impl Iterator<Item = (Piece<'_>, u64)> {
        self.contents().pieces.iter().map(|entry| (self.piece_of(entry), entry.rsn))
    }

    /// Replaces the contents with a copy of `image`.
    #[inline(always)]
    pub(crate) fn fill(&mut self, image: Image<&[u8]>) {
        let contents = self.contents_mut();
        contents.rsn = image.rsn.0;
        contents.value_len = image.value.map(<[u8]>::len);
        contents.bytes.clear();
        contents.bytes.extend_from_slice(image.value.unwrap_or_default());
        contents.pieces.clear();
        for ctdb_protocol::Piece { owner, rsn, condition, data, .. } in image.pieces() {
            let start = contents.bytes.len();
            contents.bytes.extend_from_slice(data);
            let (rsn, end) = (rsn.0, start + data.len());
            contents.pieces.push(PieceEntry { owner, rsn, condition, start, end });
        }
    }

    /// Replaces the contents with a copy of `value` alone.
    pub(crate) fn fill_value(&mut self, value: &[u8]) {
        self.fill(Image { value: Some(value), ..Image::default() });
    }

    /// A record with `value` alone. This is for the C API, and is not stable.
    #[doc(hidden)]
    pub fn with_value(value: &[u8]) -> Self {
        let mut record = Self::default();
        record.fill_value(value);
        record
    }

    /// Drops the pieces, and lets `change` edit the value.
    #[inline]
    pub(crate) fn edit(&mut self, change: impl FnOnce(&mut Vec<u8>)) {
        let contents = self.contents_mut();
        contents.pieces.clear();
        contents.bytes.truncate(contents.value_len.take().unwrap_or(0));
        change(&mut contents.bytes);
        contents.value_len = Some(contents.bytes.len());
    }

    #[inline]
    pub(crate) fn key(&self) -> &[u8] {
        &self.contents().key
    }

    #[inline]
    pub(crate) fn set_key(&mut self, key: &[u8]) {
        key.clone_into(&mut self.contents_mut().key);
    }

    #[inline]
    fn piece_of(&self, &PieceEntry { owner, condition, start, end, .. }: &PieceEntry) -> Piece<'_> {
        Piece { owner, condition: Condition(condition), data: &self.bytes()[start..end] }
    }

    #[inline]
    fn contents(&self) -> &Contents {
        self.0.as_deref().unwrap_or(&MISSING)
    }

    #[inline]
    fn contents_mut(&mut self) -> &mut Contents {
        self.0.get_or_insert_with(|| {
            SPARE.try_with(|spare| spare.borrow_mut().pop()).ok().flatten().unwrap_or_default()
        })
    }
}

impl Drop for Record {
    #[inline]
    fn drop(&mut self) {
        let Some(contents) = self.0.take() else { return };
        if contents.bytes.capacity() + contents.pieces.capacity() * size_of::<PieceEntry>()
            > SPARE_BYTES
        {
            return;
        }
        // While a thread exits its spares may be gone already. The buffers are then just freed.
        let _ = SPARE.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            if spare.len() < SPARES {
                spare.push(contents);
            }
        });
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record")
            .field("rsn", &self.rsn())
            .field("value", &self.value())
            .field("pieces", &self.pieces().collect::<Vec<_>>())
            .finish()
    }
}

/// What one append added to a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Piece<'a> {
    owner: ClientId,
    condition: Condition,
    data: &'a [u8],
}

impl<'a> Piece<'a> {
    pub(crate) fn new(piece: ctdb_protocol::Piece<'a>) -> Self {
        Self { owner: piece.owner, condition: Condition(piece.condition), data: piece.data }
    }

    pub(crate) fn with_data<'b>(&self, data: &'b [u8]) -> Piece<'b> {
        Piece { owner: self.owner, condition: self.condition, data }
    }

    /// The bytes that were appended.
    #[inline]
    pub fn data(&self) -> &'a [u8] {
        self.data
    }

    /// The condition that admitted the piece.
    #[inline]
    pub fn condition(&self) -> Condition {
        self.condition
    }

    /// The number of the node that the piece's owner runs on.
    #[inline]
    pub fn node(&self) -> u32 {
        self.owner.node().get().into()
    }

    /// The process id of the piece's owner, on the owner's node.
    #[inline]
    pub fn pid(&self) -> u32 {
        self.owner.pid()
    }

    /// The [`Client::id`](crate::Client::id) of the piece's owner.
    #[inline]
    pub fn owner(&self) -> u64 {
        self.owner.0
    }

    /// Decodes the piece as an open handle, if [`Condition::SHARE_MODE`] admitted it.
    pub fn share_mode(&self) -> Option<ShareMode> {
        ShareMode::from_bytes(self.data).filter(|_| self.condition == Condition::SHARE_MODE)
    }

    /// Decodes the piece as a byte-range lock, if [`Condition::BYTE_RANGE`] admitted it.
    pub fn byte_range(&self) -> Option<ByteRange> {
        ByteRange::from_bytes(self.data).filter(|_| self.condition == Condition::BYTE_RANGE)
    }

    /// Decodes the piece as a byte-range lock, if [`Condition::POSIX_RANGE`] admitted it.
    pub fn posix_range(&self) -> Option<ByteRange> {
        ByteRange::from_bytes(self.data).filter(|_| self.condition == Condition::POSIX_RANGE)
    }
}

impl fmt::Debug for Piece<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Piece")
            .field("node", &self.node())
            .field("pid", &self.pid())
            .field("condition", &self.condition.id())
            .field("data", &self.data)
            .finish()
    }
}
