//! The layout of LMDB 0.9's pages. No other module knows an offset inside a page.
//!
//! LMDB does not document this layout, so its crates are pinned. Numbers are in the machine's byte
//! order, and words have 64 bits.
//!
//! ```text
//! page: | header | node pointers -> ...free space... <- nodes |
//!                                   ^lower         ^upper
//! node: | header | key | data |
//! ```
//!
//! A node pointer is a node's offset in its page, as a `u16`. The pointers are sorted by key, and
//! the nodes lie at even offsets in any order. Large data lies on *overflow pages* instead, after
//! the first one's header, and the node holds that page's number. The first two pages of a file are
//! *meta pages*, which commits write in turn.

use byteorder::{ByteOrder, NativeEndian as NE};

/// The longest key that LMDB accepts.
pub const MAX_LMDB_KEY: usize = 511;

/// How many meta pages a file starts with.
pub const META_PAGES: usize = 2;
/// The offset in a meta page of the file's page size, a `u32`.
pub const META_PAGE_SIZE: usize = 40;
/// The offset in a meta page of the root page's number, a `u64`.
pub const META_ROOT: usize = 128;
/// The offset in a meta page of its commit's id, a `u64`.
pub const META_COMMIT: usize = 144;

// Offsets in a page header.
const PAGE_FLAGS: usize = 10;
const LOWER: usize = 12;
const UPPER: usize = 14;
// Values of a page's flags.
const BRANCH: usize = 1;
const LEAF: usize = 2;
// Offsets in a node header.
const NODE_FLAGS: usize = 4;
const KEY_LEN: usize = 6;
/// The flag of a node whose data lies on overflow pages.
const OVERFLOWS: usize = 1;
const POINTER_LEN: usize = size_of::<u16>();

/// The start of every page.
pub struct PageHeader {
    /// The page's own number: its offset in the file, divided by the page size.
    pub number: usize,
    flags: usize,
    lower: usize,
    upper: usize,
}

impl PageHeader {
    pub const LEN: usize = 16;

    /// Reads the header from the first [`Self::LEN`] bytes of `page`.
    #[inline]
    pub fn parse(page: &[u8]) -> Self {
        let [flags, lower, upper] = [PAGE_FLAGS, LOWER, UPPER].map(|at| read_u16(page, at));
        Self { number: NE::read_u64(page) as usize, flags, lower, upper }
    }

    #[inline]
    pub fn is_leaf(&self) -> bool {
        self.flags == LEAF
    }

    /// How many nodes the page has. `None` if it is no branch or leaf, or is damaged.
    #[inline]
    pub fn nodes(&self) -> Option<usize> {
        let nodes = self.lower.checked_sub(Self::LEN)? / POINTER_LEN;
        (nodes > 0 && matches!(self.flags, BRANCH | LEAF)).then_some(nodes)
    }
}

/// The offset in a page of the pointer to its node number `index`.
#[inline]
pub const fn node_pointer(index: usize) -> usize {
    PageHeader::LEN + POINTER_LEN * index
}

/// The start of every node. The key follows it, and then the data.
pub struct NodeHeader {
    /// In a leaf the length of the data, and in a branch the number of the child page.
    pub len_or_child: usize,
    /// Whether the node holds the number of an overflow page in place of its data.
    pub overflows: bool,
    pub key_len: usize,
}

impl NodeHeader {
    pub const LEN: usize = 8;

    /// Reads the header from the first [`Self::LEN`] bytes of `node`.
    #[inline(always)]
    pub fn parse(node: &[u8]) -> Self {
        Self {
            len_or_child: NE::read_u32(node) as usize,
            overflows: read_u16(node, NODE_FLAGS) & OVERFLOWS != 0,
            key_len: read_u16(node, KEY_LEN),
        }
    }
}

/// A position in a leaf page at which a new key can be inserted with no transaction.
///
/// A commit copies a page on each level of the tree. This does to the leaf itself what LMDB would
/// do to its copy, and no other node moves. A writer that stopped halfway would leave the page
/// torn, so only the daemon may do it: the LTDB ends with the daemon.
///
/// Beside the layout, this rests on two facts about LMDB:
///
/// 1. A key belongs in the leaf that a search for it leads to. No branch page has to know of it.
/// 2. LMDB's count of entries is only a statistic, and may wrap.
#[derive(Clone, Copy)]
pub struct LeafGap {
    /// Where the new node's pointer goes.
    pointer: usize,
    /// The bounds of the page's free space, before anything was put in the gap.
    lower: usize,
    upper: usize,
}

impl LeafGap {
    /// The gap in `page` for a node that is to have this `index`.
    pub fn new(page: &[u8], index: usize) -> Self {
        let PageHeader { flags, lower, upper, .. } = PageHeader::parse(page);
        let is_leaf = flags == LEAF && lower <= upper && upper < page.len();
        assert!(is_leaf, "the LTDB is damaged: an entry lies in no leaf");
        Self { pointer: node_pointer(index), lower, upper }
    }

    /// Writes a node into the gap, in place of any that this gap was given before. Returns the
    /// offset of `data` in `page`. If there is no room, nothing changes.
    pub fn fill(self, page: &mut [u8], key: &[u8], data: &[u8]) -> Option<usize> {
        let size = (NodeHeader::LEN + key.len() + data.len()).next_multiple_of(2);
        // LMDB moves data to overflow pages at about twice this size.
        if size > page.len() / 4 || size + POINTER_LEN > self.upper - self.lower {
            return None;
        }
        if read_u16(page, LOWER) == self.lower {
            page.copy_within(self.pointer..self.lower, self.pointer + POINTER_LEN);
            write_u16(page, LOWER, self.lower + POINTER_LEN);
        }
        let node = self.upper - size;
        write_u16(page, self.pointer, node);
        write_u16(page, UPPER, node);

        NE::write_u32(&mut page[node..], data.len() as u32);
        write_u16(page, node + NODE_FLAGS, 0);
        write_u16(page, node + KEY_LEN, key.len());
        let offset = node + NodeHeader::LEN + key.len();
        page[node + NodeHeader::LEN..offset].copy_from_slice(key);
        page[offset..][..data.len()].copy_from_slice(data);
        Some(offset)
    }
}

#[inline(always)]
fn read_u16(page: &[u8], at: usize) -> usize {
    NE::read_u16(&page[at..]).into()
}

fn write_u16(page: &mut [u8], at: usize, number: usize) {
    NE::write_u16(&mut page[at..], number as u16);
}
