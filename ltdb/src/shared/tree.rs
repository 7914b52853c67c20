//! Searches a shard's B-tree without LMDB.
//!
//! LMDB would need a transaction for each search. It also does not say in which leaf a missing key
//! belongs, which both an insertion in place and the offset index must know.

#![allow(unsafe_code)]

use std::cmp::Ordering;
use std::sync::Arc;

use super::env::{Env, ReadTxn, Region};
use crate::lmdb_page::{META_COMMIT, META_ROOT, NodeHeader, PageHeader, node_pointer};

/// A page of the last commit's tree.
#[derive(Clone, Copy)]
pub struct Page<'a> {
    env: &'a Env,
    pub offset: usize,
    nodes: usize,
    is_leaf: bool,
}

/// Finds the leaf in which `lmdb_key` belongs, and the index that it has or would get there. Returns
/// `None` if the tree is empty.
///
/// # Safety
///
/// The caller is inside the shard, and no transaction commits while the page is in use.
pub unsafe fn search<'a>(
    env: &'a Arc<Env>,
    lmdb_key: &[u8],
) -> Option<(Page<'a>, Result<usize, usize>)> {
    // SAFETY: the caller guarantees what both calls need.
    let word = |offset| u64::from_ne_bytes(unsafe { env.read(offset) });
    if !env.is_base_known() {
        // SAFETY: the transaction ends before any other begins.
        unsafe { ReadTxn::new(env) }.first_after(&[])?;
    }
    let is_second = word(env.page_size + META_COMMIT) > word(META_COMMIT);
    let root = word(usize::from(is_second) * env.page_size + META_ROOT);
    let mut page = Page::open(env, (root != u64::MAX).then_some(root as usize)?);
    while !page.is_leaf {
        // A branch's first key is left out, and stands for the lowest of all.
        let index = page.find(1, lmdb_key).unwrap_or_else(|next| next - 1);
        // SAFETY: the node is part of the last commit.
        let node = NodeHeader::parse(&unsafe { env.read::<{ NodeHeader::LEN }>(page.node(index)) });
        page = Page::open(env, node.len_or_child);
    }
    Some((page, page.find(0, lmdb_key)))
}

impl<'a> Page<'a> {
    #[inline]
    fn open(env: &'a Env, number: usize) -> Self {
        let offset = number * env.page_size;
        // SAFETY: only a process that has the shard alone changes a page's header.
        let header = PageHeader::parse(&unsafe { env.read::<{ PageHeader::LEN }>(offset) });
        let nodes = header.nodes().filter(|_| header.number == number);
        let nodes = nodes.expect("the LTDB is damaged: its tree leads to no branch or leaf");
        Self { env, offset, nodes, is_leaf: header.is_leaf() }
    }

    pub fn region(&self) -> Region {
        Region { offset: self.offset, len: self.env.page_size }
    }

    /// The offset in the file of the node with this index.
    #[inline(always)]
    pub fn node(&self, index: usize) -> usize {
        // SAFETY: only a process that has the shard alone changes a page's pointers.
        let pointer = unsafe { self.env.read(self.offset + node_pointer(index)) };
        self.offset + usize::from(u16::from_ne_bytes(pointer))
    }

    /// Each node's offset, and its key.
    pub fn keys(&self) -> impl Iterator<Item = (usize, &'a [u8])> + Clone {
        (0..self.nodes).map(|index| (self.node(index), self.key(index)))
    }

    #[inline(always)]
    fn key(&self, index: usize) -> &'a [u8] {
        // SAFETY: the node is part of the last commit, and `search` rules out another.
        unsafe { self.env.key(self.node(index)) }
    }

    /// Searches the keys from the index `low` on.
    #[inline]
    fn find(&self, mut low: usize, lmdb_key: &[u8]) -> Result<usize, usize> {
        let mut high = self.nodes;
        while low < high {
            let middle = low.midpoint(high);
            // Either of the next two nodes then arrives while this one is awaited.
            for next in [low.midpoint(middle), (middle + 1).midpoint(high).min(high - 1)] {
                self.env.prefetch_line(self.node(next) + NodeHeader::LEN);
            }
            match compare(self.key(middle), lmdb_key) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(low)
    }
}

/// Compares as LMDB does. Keys are short, so whole words beat a call of `memcmp`.
#[inline(always)]
fn compare(mut a: &[u8], mut b: &[u8]) -> Ordering {
    while let (Some((x, a_rest)), Some((y, b_rest))) =
        (a.split_first_chunk(), b.split_first_chunk())
    {
        if x != y {
            return u64::from_be_bytes(*x).cmp(&u64::from_be_bytes(*y));
        }
        (a, b) = (a_rest, b_rest);
    }
    a.iter().cmp(b)
}
