//! Bounds the memory that it takes to answer thousands of watches of one large record at once.

use std::time::Duration;

use ctdb_protocol::{Image, Time, Vnn};

use crate::context::Context;
use crate::key::OwnedKey;

/// A record below this size is cheaper to copy than to remember.
const LARGE: usize = 4 << 10;
/// While a link has more bytes than this to deliver, no watch is answered over it.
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

/// Until when to put off a watch from `src`, if its link is full. The watch misses nothing, since
/// it is answered whenever the RSN has passed the one that it knows.
pub fn delay<S>(cx: &Context<S>, src: Vnn) -> Option<Time> {
    let node = cx.cluster.node_of(src)?;
    (node != cx.cluster.me.node && cx.outbox.links.backlog(node) > MAX_BACKLOG)
        .then(|| cx.now + RETRY)
}
