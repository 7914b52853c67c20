//! A copy of a record, in buffers that each thread reuses.

use std::cell::RefCell;
use std::fmt;

use ctdb_protocol::{ClientId, ConditionId, Image};

use crate::{ByteRange, Condition, ShareMode};

/// A copy of a record as it was at one moment: its value, then its pieces.
///
/// A key that has no record gives one too, for which [`exists`](Self::exists) is false.
#[derive(Clone, Default)]
pub struct Record(Option<Box<Contents>>);

#[derive(Clone, Default)]
struct Contents {
    rsn: u64,
    value_len: Option<usize>,
    /// The value, then each piece's data.
    bytes: Vec<u8>,
    heads: Vec<Head>,
    /// Set only in a locked record, which needs its key to unlock.
    key: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Head {
    owner: ClientId,
    condition: ConditionId,
    start: usize,
    end: usize,
}

static MISSING: Contents =
    Contents { rsn: 0, value_len: None, bytes: Vec::new(), heads: Vec::new(), key: Vec::new() };

/// How many dropped records a thread keeps for reuse, and how many bytes each may hold on to.
const SPARES: usize = 16;
const SPARE_BYTES: usize = 16 << 10;

thread_local! {
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    static SPARE: RefCell<Vec<Box<Contents>>> = const { RefCell::new(Vec::new()) };
}

impl Record {
    /// Whether there is such a record: it has a value, even an empty one, or a piece.
    #[inline]
    pub fn exists(&self) -> bool {
        self.contents().value_len.is_some() || !self.contents().heads.is_empty()
    }

    /// What was last stored. `None` if nothing was, or the record has been deleted since.
    #[inline]
    pub fn value(&self) -> Option<&[u8]> {
        self.contents().value_len.map(|len| &self.bytes()[..len])
    }

    /// The pieces, oldest first.
    #[inline]
    pub fn pieces(&self) -> impl ExactSizeIterator<Item = Piece<'_>> + DoubleEndedIterator {
        self.contents().heads.iter().map(|head| self.piece_of(head))
    }

    /// The piece at this position in [`pieces`](Self::pieces).
    #[inline]
    pub fn piece(&self, index: usize) -> Option<Piece<'_>> {
        self.contents().heads.get(index).map(|head| self.piece_of(head))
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

    #[inline(always)]
    pub(crate) fn fill(&mut self, image: Image<&[u8]>) {
        let contents = self.contents_mut();
        contents.rsn = image.rsn.0;
        contents.value_len = image.value.map(<[u8]>::len);
        contents.bytes.clear();
        contents.bytes.extend_from_slice(image.value.unwrap_or_default());
        contents.heads.clear();
        for ctdb_protocol::Piece { owner, condition, data, .. } in image.pieces() {
            let start = contents.bytes.len();
            contents.bytes.extend_from_slice(data);
            contents.heads.push(Head { owner, condition, start, end: start + data.len() });
        }
    }

    /// Drops the pieces, and lets `change` edit the value.
    #[inline]
    pub(crate) fn edit(&mut self, change: impl FnOnce(&mut Vec<u8>)) {
        let contents = self.contents_mut();
        contents.heads.clear();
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
    fn piece_of(&self, &Head { owner, condition, start, end }: &Head) -> Piece<'_> {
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
        if contents.bytes.capacity() + contents.heads.capacity() * size_of::<Head>() > SPARE_BYTES {
            return;
        }
        // A thread that is ending has no spares any more, and then the buffers are freed.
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

    /// The condition that admitted it.
    #[inline]
    pub fn condition(&self) -> Condition {
        self.condition
    }

    /// The number of its owner's node.
    #[inline]
    pub fn node(&self) -> u32 {
        self.owner.node().get().into()
    }

    /// Its owner's process id, on that node.
    #[inline]
    pub fn pid(&self) -> u32 {
        self.owner.pid()
    }

    /// Its owner's [`Client::id`](crate::Client::id).
    #[inline]
    pub fn owner(&self) -> u64 {
        self.owner.0
    }

    /// The open handle that it stands for, if it is one.
    pub fn share_mode(&self) -> Option<ShareMode> {
        ShareMode::from_bytes(self.data).filter(|_| self.condition == Condition::SHARE_MODE)
    }

    /// The byte-range lock that it stands for, if it is one.
    pub fn byte_range(&self) -> Option<ByteRange> {
        ByteRange::from_bytes(self.data).filter(|_| self.condition == Condition::BYTE_RANGE)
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
