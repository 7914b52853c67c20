//! The released items of `ctdb_protocol::wire`.

use std::fmt::Debug;
use std::ops::Range;

use bytes::Bytes;
use ctdb_protocol::wire::{DecodeError, Frames, LATER_REQUESTS, Reader, VERSION};

released! {
    const LATER_REQUESTS: Range<u32>;
    const VERSION: u32;

    enum DecodeError {
        Truncated { wanted: usize, left: usize }, MessageTooLarge(usize), KeyTooLarge(usize),
        Malformed(&'static str),
    }
    traits DecodeError: Clone, Eq, std::error::Error, Send, Sync;

    traits Frames: Debug, Default, Send, Sync;
    impl Frames {
        fn push(&mut Self, &[u8]);
        fn pending(&Self) -> &[u8];
        fn pop(&mut Self) -> Result<Option<Bytes>, DecodeError>;
    }

    traits Reader: Send, Sync;
    impl Reader {
        fn new(Bytes) -> Self;
        fn rest(Self) -> Bytes;
        fn u8(&mut Self) -> Result<u8, DecodeError>;
        fn u32(&mut Self) -> Result<u32, DecodeError>;
        fn u64(&mut Self) -> Result<u64, DecodeError>;
        fn take(&mut Self, usize) -> Result<Bytes, DecodeError>;
        fn bytes(&mut Self) -> Result<Bytes, DecodeError>;
        fn key(&mut Self) -> Result<Bytes, DecodeError>;
        fn text(&mut Self) -> Result<String, DecodeError>;
        fn trailing(&mut Self, fn(&mut Self) -> Result<u8, DecodeError>) -> Result<u8,
            DecodeError>;
        fn list(&mut Self, fn(&mut Self) -> Result<u8, DecodeError>) -> Result<Vec<u8>,
            DecodeError>;
    }
}
