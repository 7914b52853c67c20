//! Bounds the memory that it takes to answer thousands of watches of one large record at once.

use std::time::Duration;

use ctdb_protocol::message::Op;
use ctdb_protocol::{Image, Time};

use super::visitor::Visitor;
use crate::name::Name;
use crate::site::Site;

/// A record below this size is cheaper to copy than to remember.
const LARGE: usize = 4 << 10;
/// While a link has more bytes than this to deliver, no watch is answered over it.
const MAX_BACKLOG: usize = 32 << 20;
/// How soon to look at such a link again.
const RETRY: Duration = Duration::from_millis(10);

/// The last large record that was fetched, so that the answers to local clients share one copy.
#[derive(Default)]
pub struct LastRead(Option<(Name, Image)>);

impl LastRead {
    pub fn copy(&mut self, name: &Name, image: Image<&[u8]>) -> Image {
        if image.packed_len() < LARGE {
            return image.copied();
        }
        let version = |image: Image<&[u8]>| (image.rsn, image.base, image.packed_len());
        self.0.take_if(|(last, copy)| last != name || version(copy.borrowed()) != version(image));
        self.0.get_or_insert_with(|| (name.clone(), image.copied())).1.clone()
    }

    /// The answers have all been taken.
    pub fn forget(&mut self) {
        self.0 = None;
    }
}

/// Until when to put off a watch from another node. An RSN only grows, so it misses nothing.
pub fn delay<S>(site: &Site<S>, waiter: &Visitor) -> Option<Time> {
    let Op::Fetch { .. } = waiter.request.op else { return None };
    let node = site.roster.by_vnn(waiter.src)?.peer.node;
    (node != site.me.node && site.links.backlog(node) > MAX_BACKLOG).then(|| site.now + RETRY)
}
