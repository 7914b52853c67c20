//! A set of intervals that finds those that overlap a given one, in logarithmic time.
//!
//! It is a treap: a search tree by start, and a heap by a random priority. So a search finds a
//! random one of many matches first. That matters to a request that waits for a whole file: it is
//! tried again whenever the lock that was found goes, which then happens about log(n) times.

use std::ops::{ControlFlow, Range};

use ctdb_protocol::{DbId, KeyHash};

/// A position in [`Intervals::nodes`].
type Link = u32;
const NONE: Link = Link::MAX;

/// Half-open intervals, each with an id of its own. An end of `u64::MAX` stands for no end.
#[derive(Debug)]
pub struct Intervals {
    /// Removed nodes stay here, since the whole index is dropped when its record is compacted.
    nodes: Vec<Node>,
    root: Link,
    len: usize,
}

#[derive(Clone, Copy, Debug)]
struct Node {
    start: u64,
    end: u64,
    /// The highest end of this node and those below it.
    reach: u64,
    id: u32,
    priority: u32,
    children: [Link; 2],
}

impl Default for Intervals {
    fn default() -> Self {
        Self { nodes: Vec::new(), root: NONE, len: 0 }
    }
}

impl Intervals {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn insert(&mut self, Range { start, end }: Range<u64>, id: u32) {
        let priority = KeyHash::of(DbId(id.into()), &[]).0 as u32;
        self.nodes.push(Node { start, end, reach: end, id, priority, children: [NONE; 2] });
        self.root = self.insert_below(self.root, self.nodes.len() as Link - 1);
        self.len += 1;
    }

    pub fn remove(&mut self, start: u64, id: u32) {
        self.root = self.remove_below(self.root, (start, id));
    }

    /// Visits the ids of the intervals that overlap `span`, until `visit` breaks.
    pub fn overlapping<B>(
        &self,
        span: &Range<u64>,
        visit: &mut impl FnMut(u32) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        self.search(self.root, span, visit)
    }

    fn search<B>(
        &self,
        top: Link,
        span: &Range<u64>,
        visit: &mut impl FnMut(u32) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let is_before = |start, end| start < end || end == u64::MAX;
        let Some(node) = self.node(top).filter(|node| is_before(span.start, node.reach)) else {
            return ControlFlow::Continue(());
        };
        if is_before(node.start, span.end) {
            if is_before(span.start, node.end) {
                visit(node.id)?;
            }
            self.search(node.children[1], span, visit)?;
        }
        self.search(node.children[0], span, visit)
    }

    fn node(&self, link: Link) -> Option<Node> {
        self.nodes.get(link as usize).copied()
    }

    /// Each of these three functions returns the new top of the subtree that it has changed.
    fn insert_below(&mut self, top: Link, new: Link) -> Link {
        let (Some(node), added) = (self.node(top), self.nodes[new as usize]) else { return new };
        let side = usize::from((added.start, added.id) > (node.start, node.id));
        let child = self.insert_below(node.children[side], new);
        let below = self.nodes[child as usize];
        if below.priority <= node.priority {
            let node = &mut self.nodes[top as usize];
            (node.children[side], node.reach) = (child, node.reach.max(added.end));
            return top;
        }
        self.set_child(top, side, below.children[1 - side]);
        self.set_child(child, 1 - side, top)
    }

    fn remove_below(&mut self, top: Link, key: (u64, u32)) -> Link {
        let Some(node) = self.node(top) else { return NONE };
        if key == (node.start, node.id) {
            self.len -= 1;
            return self.join(node.children);
        }
        let side = usize::from(key > (node.start, node.id));
        let child = self.remove_below(node.children[side], key);
        self.set_child(top, side, child)
    }

    fn join(&mut self, [left, right]: [Link; 2]) -> Link {
        let Some(low) = self.node(left) else { return right };
        let Some(high) = self.node(right) else { return left };
        if low.priority > high.priority {
            let child = self.join([low.children[1], right]);
            self.set_child(left, 1, child)
        } else {
            let child = self.join([left, high.children[0]]);
            self.set_child(right, 0, child)
        }
    }

    fn set_child(&mut self, parent: Link, side: usize, child: Link) -> Link {
        let mut node = self.nodes[parent as usize];
        node.children[side] = child;
        let [left, right] = node.children.map(|link| self.node(link).map_or(0, |it| it.reach));
        node.reach = node.end.max(left).max(right);
        self.nodes[parent as usize] = node;
        parent
    }
}
