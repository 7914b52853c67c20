//! Reads an LMDB 0.9 tree without LMDB, and without trusting it.
//!
//! The pages may be damaged, or in the middle of being reused. Every offset is checked and every
//! loop is bounded, so the worst that comes of it is a wrong answer or `None`.

use std::ops::ControlFlow;

use super::stored::EntryHeader;
use super::sys::Map;

const PAGE_HEAD: usize = 16;
const NODE_HEAD: usize = 8;
const BRANCH: usize = 1;
const LEAF: usize = 2;
/// A node's flag: its entry is on pages of its own.
const OVERFLOWS: usize = 1;
/// Offsets in a meta page.
const META_PAGE_SIZE: usize = 40;
const META_ROOT: usize = 128;
const META_COMMIT: usize = 144;
const MAX_DEPTH: usize = 32;
const MAX_NAME: usize = 511;
/// The root of an empty tree.
pub const NO_ROOT: u32 = u32::MAX;

/// Is shown a name and its entry.
pub type EntryVisitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

pub struct Tree<'a> {
    pub map: &'a Map,
    /// How much of the map the file backs.
    pub len: usize,
    pub page_size: usize,
}

#[derive(Clone, Copy)]
struct Page {
    start: usize,
    is_leaf: bool,
    nodes: usize,
}

struct Node {
    /// In a leaf the entry's length, and in a branch the child's page.
    number: usize,
    flags: usize,
    name: usize,
    name_len: usize,
}

/// A side of the gap in which a missing name would be.
#[derive(Clone, Copy)]
enum Side {
    Before,
    After,
}

impl<'a> Tree<'a> {
    /// The tree in a file of `len` bytes.
    pub fn new(map: &'a Map, len: usize) -> Option<Self> {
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

    /// Copies up to `limit` bytes of the entry called `name` to `entry`, and says whether there is
    /// one. A damaged name misleads the search, so a miss counts only between two sound ones.
    pub fn get(&self, root: u32, name: &[u8], limit: usize, entry: &mut Vec<u8>) -> Option<bool> {
        if root == NO_ROOT {
            return Some(false);
        }
        // The nodes that lead to the entries on either side of the path so far.
        let (mut number, mut before, mut after) = (root as usize, None, None);
        for _ in 0..MAX_DEPTH {
            let page = self.page(number)?;
            let passed = self.count_up_to(&page, name)?;
            if passed < page.nodes {
                after = Some((page, passed));
            }
            if !page.is_leaf {
                before = passed.checked_sub(2).map(|index| (page, index)).or(before);
                number = self.node(&page, passed - 1)?.number;
                continue;
            }
            if let Some(index) = passed.checked_sub(1) {
                let node = self.node(&page, index)?;
                if self.name(&node, &mut [0; MAX_NAME])? == name {
                    return self.entry(&node, limit, entry).map(|()| true);
                }
                before = Some((page, index));
            }
            for (side, place) in [(Side::Before, before), (Side::After, after)] {
                if let Some((page, index)) = place {
                    self.check_neighbour(name, side, page, index)?;
                }
            }
            return Some(false);
        }
        None
    }

    /// Checks that the entry nearest to `name` at or below a node is sound, and on its `side`.
    fn check_neighbour(&self, name: &[u8], side: Side, mut page: Page, index: usize) -> Option<()> {
        let mut node = self.node(&page, index)?;
        for _ in 0..MAX_DEPTH {
            if page.is_leaf {
                let (mut buffer, mut head) = ([0; MAX_NAME], [0; EntryHeader::SIZE]);
                let found = self.name(&node, &mut buffer)?;
                self.copy(self.entry_start(&node)?, &mut head)?;
                EntryHeader::unpack(found, &head)?;
                return match side {
                    Side::Before => (found < name).then_some(()),
                    Side::After => (found > name).then_some(()),
                };
            }
            page = self.page(node.number)?;
            node = match side {
                Side::Before => self.node(&page, page.nodes - 1)?,
                Side::After => self.node(&page, 0)?,
            };
        }
        None
    }

    /// Visits the entries whose names come after `after`, in order, until `visit` breaks.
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
        let (mut name, mut entry) = ([0; MAX_NAME], Vec::new());
        for index in passed - usize::from(!page.is_leaf)..page.nodes {
            let node = self.node(&page, index)?;
            let flow = if page.is_leaf {
                let name = self.name(&node, &mut name).filter(|name| **name > **last)?;
                self.entry(&node, usize::MAX, &mut entry)?;
                name.clone_into(last);
                visit(name, &entry)
            } else {
                self.descend(node.number, last, visit, depth + 1)?
            };
            if flow.is_break() {
                return Some(flow);
            }
        }
        Some(ControlFlow::Continue(()))
    }

    /// How many of a page's names do not come after `name`. A branch's first comes before all.
    fn count_up_to(&self, page: &Page, name: &[u8]) -> Option<usize> {
        let (mut low, mut high) = (usize::from(!page.is_leaf), page.nodes);
        let mut buffer = [0; MAX_NAME];
        while low < high {
            // LMDB tries the same names, so damage that would mislead a write shows here first.
            let middle = low.midpoint(high - 1);
            if self.name(&self.node(page, middle)?, &mut buffer)? <= name {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Some(low)
    }

    fn page(&self, number: usize) -> Option<Page> {
        let start = number.checked_mul(self.page_size)?;
        let own_number = usize::from_ne_bytes(self.array(start)?);
        let (flags, lower) = (self.half(start + 10)?, self.half(start + 12)?);
        let nodes = lower.checked_sub(PAGE_HEAD)? / 2;
        let is_sound = own_number == number && nodes > 0 && matches!(flags, BRANCH | LEAF);
        is_sound.then_some(Page { start, is_leaf: flags == LEAF, nodes })
    }

    #[inline]
    fn node(&self, page: &Page, index: usize) -> Option<Node> {
        let start = page.start + self.half(page.start + PAGE_HEAD + 2 * index)?;
        let number = u32::from_ne_bytes(self.array(start)?) as usize;
        let (flags, name_len) = (self.half(start + 4)?, self.half(start + 6)?);
        Some(Node { number, flags, name: start + NODE_HEAD, name_len })
    }

    #[inline]
    fn name<'b>(&self, node: &Node, buffer: &'b mut [u8; MAX_NAME]) -> Option<&'b [u8]> {
        let name = buffer.get_mut(..node.name_len)?;
        self.copy(node.name, name).map(|()| &*name)
    }

    fn entry(&self, node: &Node, limit: usize, entry: &mut Vec<u8>) -> Option<()> {
        if node.number > ctdb_protocol::limits::MAX_MESSAGE {
            return None;
        }
        entry.resize(node.number.min(limit), 0);
        self.copy(self.entry_start(node)?, entry)
    }

    fn entry_start(&self, node: &Node) -> Option<usize> {
        let start = node.name + node.name_len;
        if node.flags & OVERFLOWS == 0 {
            return Some(start);
        }
        let page = usize::from_ne_bytes(self.array(start)?);
        page.checked_mul(self.page_size)?.checked_add(PAGE_HEAD)
    }

    #[inline]
    fn half(&self, offset: usize) -> Option<usize> {
        self.array(offset).map(|bytes| u16::from_ne_bytes(bytes).into())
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
