//! Bounds the memory that it takes to answer many reads of large records at once.

use std::time::Duration;

use ctdb_protocol::{Image, Time, Vnn};

use crate::context::Context;
use crate::key::OwnedKey;

/// A record below this size is cheaper to copy than to remember.
const LARGE: usize = 4 << 10;
/// While a link has more bytes than this to deliver, no large record is sent over it to a reader.
const MAX_BACKLOG: usize = 32 << 20;
/// How soon to look at such a link again.
const RETRY: Duration = Duration::from_millis(10);

/// The last large record that was fetched, so that the answers to local clients share one copy.
#[derive(Default)]
pub struct SharedImage(Option<(OwnedKey, Image)>);

impl SharedImage {
    /// An owned copy of `image`, which shares its bytes with the last one if that is the same.
    pub fn copy(&mut self, key: &OwnedKey, image: Image<&[u8]>) -> Image {
        if image.packed_len() < LARGE {
            return image.copied();
        }
        let version = |image: Image<&[u8]>| (image.rsn, image.base, image.packed_len());
        self.0.take_if(|(last, copy)| last != key || version(copy.borrowed()) != version(image));
        self.0.get_or_insert_with(|| (key.clone(), image.copied())).1.clone()
    }

    /// The key of the record that is kept.
    pub fn key(&self) -> Option<&OwnedKey> {
        self.0.as_ref().map(|(key, _)| key)
    }

    /// Frees the copy, once the answers that share it have all been taken.
    pub fn clear(&mut self) {
        self.0 = None;
    }
}

/// Until when to put off a read by `src` of a record with `size` bytes, because earlier answers have
/// yet to reach that node, or this node's clients. A watch misses nothing by that, since it is
/// answered whenever the RSN has passed the one that it knows.
pub fn delay<S>(cx: &Context<S>, src: Vnn, size: usize, clients_are_behind: bool) -> Option<Time> {
    if size < LARGE {
        return None;
    }
    let node = cx.cluster.node_of(src)?;
    let is_local = node == cx.cluster.me.node;
    let is_behind =
        if is_local { clients_are_behind } else { cx.outbox.links.backlog(node) > MAX_BACKLOG };
    is_behind.then(|| cx.now + RETRY)
}
