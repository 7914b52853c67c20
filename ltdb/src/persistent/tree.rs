//! Reads an LMDB 0.9 tree without LMDB, and without trusting it.
//!
//! The pages may be damaged, or in the middle of being reused. Every offset is checked and every
//! loop is bounded, so the worst that comes of it is a wrong answer or `None`.

use std::ops::ControlFlow;

use super::stored::EntryHeader;
use crate::lmdb_page::{
    MAX_LMDB_KEY, META_COMMIT, META_PAGE_SIZE, META_ROOT, NodeHeader, PageHeader, node_pointer,
};
use crate::mapping::Mapping;

/// No real tree is deeper, so a longer path is a cycle in damaged pages.
const MAX_DEPTH: usize = 32;
/// The root of an empty tree.
pub const NO_ROOT: u32 = u32::MAX;

/// A scan's callback, which gets an LMDB key and its entry.
pub type EntryVisitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

/// The B-tree in a mapped LMDB file. Keys here are LMDB's keys.
pub struct Tree<'a> {
    map: &'a Mapping,
    /// How much of the map the file backs.
    len: usize,
    page_size: usize,
}

#[derive(Clone, Copy)]
struct Page {
    start: usize,
    is_leaf: bool,
    nodes: usize,
}

struct Node {
    header: NodeHeader,
    key_start: usize,
}

/// A side of the gap in which a missing key would be.
#[derive(Clone, Copy)]
enum Side {
    Before,
    After,
}

impl<'a> Tree<'a> {
    /// The tree in a file of `len` bytes.
    pub fn new(map: &'a Mapping, len: usize) -> Option<Self> {
        let tree = Self { map, len, page_size: 0 };
        let page_size = u32::from_ne_bytes(tree.array(META_PAGE_SIZE)?) as usize;
        Some(Self { page_size, ..tree })
    }

    /// The id and the root of the last commit. Only the writer can rely on this.
    pub fn last_commit(&self) -> Option<(u64, u32)> {
        let word = |offset| self.array(offset).map(u64::from_ne_bytes);
        let meta = |start| Some((word(start + META_COMMIT)?, word(start + META_ROOT)? as u32));
        Some(meta(0)?.max(meta(self.page_size)?))
    }

    /// Copies up to `limit` bytes of the entry under `key` to `entry`, and returns whether there is
    /// one.
    ///
    /// A damaged key misleads the search, so an entry counts as missing only if both its neighbours
    /// pass their checksums.
    pub fn get(&self, root: u32, key: &[u8], limit: usize, entry: &mut Vec<u8>) -> Option<bool> {
        if root == NO_ROOT {
            return Some(false);
        }
        // The nodes that lead to the entries on either side of the path so far.
        let (mut number, mut before, mut after) = (root as usize, None, None);
        for _ in 0..MAX_DEPTH {
            let page = self.page(number)?;
            let passed = self.count_up_to(&page, key)?;
            if passed < page.nodes {
                after = Some((page, passed));
            }
            if !page.is_leaf {
                before = passed.checked_sub(2).map(|index| (page, index)).or(before);
                number = self.node(&page, passed - 1)?.header.len_or_child;
                continue;
            }
            if let Some(index) = passed.checked_sub(1) {
                let node = self.node(&page, index)?;
                if self.key(&node, &mut [0; MAX_LMDB_KEY])? == key {
                    return self.entry(&node, limit, entry).map(|()| true);
                }
                before = Some((page, index));
            }
            for (side, neighbour) in [(Side::Before, before), (Side::After, after)] {
                if let Some((page, index)) = neighbour {
                    self.check_neighbour(key, side, page, index)?;
                }
            }
            return Some(false);
        }
        None
    }

    /// Checks that the entry nearest to `key`, at or below node `index` of `page`, is undamaged and
    /// lies on the expected `side` of `key`.
    fn check_neighbour(&self, key: &[u8], side: Side, mut page: Page, index: usize) -> Option<()> {
        let mut node = self.node(&page, index)?;
        for _ in 0..MAX_DEPTH {
            if page.is_leaf {
                let (mut buffer, mut header) = ([0; MAX_LMDB_KEY], [0; EntryHeader::SIZE]);
                let found = self.key(&node, &mut buffer)?;
                self.copy(self.entry_start(&node)?, &mut header)?;
                EntryHeader::unpack(found, &header)?;
                return match side {
                    Side::Before => (found < key).then_some(()),
                    Side::After => (found > key).then_some(()),
                };
            }
            page = self.page(node.header.len_or_child)?;
            node = match side {
                Side::Before => self.node(&page, page.nodes - 1)?,
                Side::After => self.node(&page, 0)?,
            };
        }
        None
    }

    /// Visits the entries whose keys come after `after`, in order, until `visit` breaks.
    pub fn scan(&self, root: u32, after: &[u8], visit: &mut EntryVisitor) -> Option<()> {
        if root == NO_ROOT {
            return Some(());
        }
        self.descend(root as usize, &mut after.to_vec(), visit, 0).map(drop)
    }

    fn descend(
        &self,
        number: usize,
        last: &mut Vec<u8>,
        visit: &mut EntryVisitor,
        depth: usize,
    ) -> Option<ControlFlow<()>> {
        let page = self.page(number).filter(|_| depth < MAX_DEPTH)?;
        let passed = self.count_up_to(&page, last)?;
        let (mut key, mut entry) = ([0; MAX_LMDB_KEY], Vec::new());
        for index in passed - usize::from(!page.is_leaf)..page.nodes {
            let node = self.node(&page, index)?;
            let flow = if page.is_leaf {
                let key = self.key(&node, &mut key).filter(|key| **key > **last)?;
                self.entry(&node, usize::MAX, &mut entry)?;
                key.clone_into(last);
                visit(key, &entry)
            } else {
                self.descend(node.header.len_or_child, last, visit, depth + 1)?
            };
            if flow.is_break() {
                return Some(flow);
            }
        }
        Some(ControlFlow::Continue(()))
    }

    /// How many of a page's keys do not come after `key`. A branch's first key counts as lower than
    /// any other.
    fn count_up_to(&self, page: &Page, key: &[u8]) -> Option<usize> {
        let (mut low, mut high) = (usize::from(!page.is_leaf), page.nodes);
        let mut buffer = [0; MAX_LMDB_KEY];
        while low < high {
            // LMDB's own search probes the same keys, so damage that would mislead a write shows
            // here first.
            let middle = low.midpoint(high - 1);
            if self.key(&self.node(page, middle)?, &mut buffer)? <= key {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Some(low)
    }

    fn page(&self, number: usize) -> Option<Page> {
        let start = number.checked_mul(self.page_size)?;
        let header = PageHeader::parse(&self.array::<{ PageHeader::LEN }>(start)?);
        let page = Page { start, is_leaf: header.is_leaf(), nodes: header.nodes()? };
        (header.number == number).then_some(page)
    }

    #[inline]
    fn node(&self, page: &Page, index: usize) -> Option<Node> {
        let pointer = u16::from_ne_bytes(self.array(page.start + node_pointer(index))?);
        let start = page.start + usize::from(pointer);
        let header = NodeHeader::parse(&self.array::<{ NodeHeader::LEN }>(start)?);
        Some(Node { header, key_start: start + NodeHeader::LEN })
    }

    #[inline]
    fn key<'b>(&self, node: &Node, buffer: &'b mut [u8; MAX_LMDB_KEY]) -> Option<&'b [u8]> {
        let key = buffer.get_mut(..node.header.key_len)?;
        self.copy(node.key_start, key).map(|()| &*key)
    }

    fn entry(&self, node: &Node, limit: usize, entry: &mut Vec<u8>) -> Option<()> {
        if node.header.len_or_child > ctdb_protocol::limits::MAX_MESSAGE {
            return None;
        }
        entry.resize(node.header.len_or_child.min(limit), 0);
        self.copy(self.entry_start(node)?, entry)
    }

    fn entry_start(&self, node: &Node) -> Option<usize> {
        let start = node.key_start + node.header.key_len;
        if !node.header.overflows {
            return Some(start);
        }
        let page = usize::from_ne_bytes(self.array(start)?);
        page.checked_mul(self.page_size)?.checked_add(PageHeader::LEN)
    }

    #[inline]
    fn array<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        self.copy(offset, &mut bytes).map(|()| bytes)
    }

    #[inline]
    fn copy(&self, offset: usize, into: &mut [u8]) -> Option<()> {
        (offset.checked_add(into.len())? <= self.len).then(|| self.map.copy(offset, into))
    }
}
