//! Bounds the memory that it takes to send large records to readers that are slow.

use std::time::Duration;

use ctdb_protocol::{Image, Vnn};

use crate::context::Context;
use crate::key::OwnedKey;

/// A record below this size is cheaper to copy than to remember.
const LARGE: usize = 4 << 10;
/// A link keeps a copy of each answer. Below this size, that is less than a waiting request takes.
const LARGE_FOR_LINK: usize = 512;
/// While a link has more bytes than this to deliver, no large record is sent over it.
const MAX_BACKLOG: usize = 32 << 20;
/// How soon to try again for a request that is put off. A watch misses nothing by that, since it is
/// answered whenever the RSN has passed the one that it knows.
pub const RETRY: Duration = Duration::from_millis(10);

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

/// Whether the link to `vnn` has too much left to deliver. This node has no link to itself.
pub fn is_behind<S>(cx: &Context<S>, vnn: Vnn) -> bool {
    vnn != cx.cluster.vnn()
        && cx.cluster.node_of(vnn).is_some_and(|node| cx.outbox.links.backlog(node) > MAX_BACKLOG)
}

/// Whether a record of `size` bytes should wait for a reader that is behind.
pub fn is_large(size: usize, is_remote: bool) -> bool {
    size >= if is_remote { LARGE_FOR_LINK } else { LARGE }
}
