//! The released items of `ltdb::condition`.

use std::fmt::Debug;

use ctdb_protocol::{ConditionId, DbId, Image};
use ltdb::condition::{BuiltIn, ByteRange, Conditions, Judgement, ShareMode};

use crate::declare::{Stub, any};

released! {
    traits BuiltIn: Copy, Debug, Default, Conditions, Send, Sync;

    struct ByteRange { handle: u64, offset: u64, length: u64, exclusive: bool }
    traits ByteRange: Copy, Debug, Eq, Send, Sync;
    impl ByteRange {
        const LEN: usize;
        const NAME: usize;
        fn to_bytes(&Self) -> [u8; 25];
        fn read(&[u8]) -> Option<Self>;
    }

    enum Judgement { Admit, Refuse(Option<usize>), Invalid(&'static str), Unknown }
    traits Judgement: Copy, Debug, Eq, Send, Sync;

    struct ShareMode { handle: u64, access: u32, share: u32 }
    traits ShareMode: Copy, Debug, Eq, Send, Sync;
    impl ShareMode {
        const LEN: usize;
        const NAME: usize;
        fn to_bytes(&Self) -> [u8; 16];
        fn read(&[u8]) -> Option<Self>;
    }
}

impl Conditions for Stub {
    fn judge(&self, _: DbId, _: ConditionId, _: Image<&[u8]>, _: &[u8]) -> Judgement {
        any()
    }
}
