//! Adds a small entry to a leaf page that has room for it, with no transaction.
//!
//! A commit copies a page on each level of the tree, and voids the memo. This does what LMDB would
//! do to the copy of the leaf, to the leaf itself, and no other node moves. A writer that stopped
//! halfway would leave the page torn, so only the daemon may do it: the LTDB ends with the daemon.
//!
//! Beside the facts in `pages`, this rests on three more about LMDB 0.9:
//!
//! 1. After its number, a leaf has four `u16`: padding, flags, and where its free space starts and
//!    ends. The offsets of its nodes follow as `u16`, in the order of their names. Nodes lie at the
//!    far end, at even offsets.
//! 2. A name that sorts between two of one leaf belongs in that leaf, and one that sorts after all
//!    belongs in the last. No branch page has to know of it.
//! 3. LMDB's count of entries is only a statistic, and may wrap.

use byteorder::{ByteOrder, NativeEndian as NE};

use super::pages::{NODE_HEAD, Place};

const FLAGS: usize = size_of::<usize>() + 2;
const LOWER: usize = FLAGS + 2;
const UPPER: usize = LOWER + 2;
const OFFSETS: usize = UPPER + 2;
const OFFSET: usize = size_of::<u16>();
const IS_LEAF: usize = 2;

/// The place of one name in a leaf, and the free space that its node may take.
#[derive(Clone, Copy)]
pub struct Gap {
    /// Where the node's offset goes.
    at: usize,
    /// The free space, before anything was put in the gap.
    lower: usize,
    upper: usize,
}

impl Gap {
    /// The gap before the node at offset `next` in `page`, or with `None` after its last node.
    ///
    /// There is none before the first node, since the name may belong in the previous leaf.
    pub fn new(page: &[u8], next: Option<usize>) -> Option<Self> {
        let (lower, upper) = (read(page, LOWER), read(page, UPPER));
        let is_leaf = read(page, FLAGS) == IS_LEAF && lower <= upper && upper < page.len();
        assert!(is_leaf, "the LTDB is damaged: an entry lies in no leaf");
        let mut places = (OFFSETS + OFFSET..lower).step_by(OFFSET);
        let at = next.map_or(Some(lower), |node| places.find(|&at| read(page, at) == node))?;
        Some(Self { at, lower, upper })
    }

    /// Puts an entry in the gap, in place of any that this gap was given before, and says where in
    /// `page` it lies. If there is no room, nothing changes.
    pub fn fill(self, page: &mut [u8], name: &[u8], entry: &[u8]) -> Option<Place> {
        let size = (NODE_HEAD + name.len() + entry.len()).next_multiple_of(2);
        // LMDB gives an entry pages of its own at about twice this size.
        if size > page.len() / 4 || size + OFFSET > self.upper - self.lower {
            return None;
        }
        if read(page, LOWER) == self.lower {
            page.copy_within(self.at..self.lower, self.at + OFFSET);
            write(page, LOWER, self.lower + OFFSET);
        }
        let node = self.upper - size;
        write(page, self.at, node);
        write(page, UPPER, node);

        NE::write_u32(&mut page[node..], entry.len() as u32);
        write(page, node + 4, 0);
        write(page, node + 6, name.len());
        let offset = node + NODE_HEAD + name.len();
        page[node + NODE_HEAD..offset].copy_from_slice(name);
        page[offset..][..entry.len()].copy_from_slice(entry);
        Some(Place { offset, len: entry.len() })
    }
}

fn read(page: &[u8], at: usize) -> usize {
    NE::read_u16(&page[at..]).into()
}

fn write(page: &mut [u8], at: usize, number: usize) {
    NE::write_u16(&mut page[at..], number as u16);
}
