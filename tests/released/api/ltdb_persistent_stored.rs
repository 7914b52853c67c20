//! The released items of `ltdb::persistent::stored`.

use std::fmt::Debug;

use ltdb::persistent::stored::{Head, Stored, checksum, name, record_checksum};

released! {
    fn checksum(&[&[u8]]) -> u64;
    fn name(&[u8]) -> Vec<u8>;
    fn record_checksum(&[u8], &[u8]) -> u64;

    struct Head { version: u64, len: u32 }
    traits Head: Copy, Debug, Eq, Send, Sync;
    impl Head {
        const SIZE: usize;
        fn unpack(&[u8], &[u8]) -> Option<Self>;
    }

    struct Stored<'_> { key: &[u8], value: &[u8], version: u64, checksum: u64 }
    traits Stored<'_>: Copy, Debug, Eq, Send, Sync;
    impl Stored<'_> {
        fn new(&[u8], &[u8], u64) -> Self;
        fn pack(&Self, &[u8]) -> Vec<u8>;
        fn unpack(&[u8], &[u8]) -> Option<Self>;
    }
}
