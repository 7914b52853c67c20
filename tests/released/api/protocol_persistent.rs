//! The released items of `ctdb_protocol::persistent`.

use std::fmt::{Debug, Display};
use std::ops::BitOr;
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::message::{Body, Op};
use ctdb_protocol::persistent::{
    Added, Answer, Ask, Change, EVERYONE, Grant, Location, MAX_DATABASES, MAX_GRANTS, MAX_STEPS,
    MAX_TRANSACTION, PATIENCE, Rights, Step, Wire, sized,
};
use ctdb_protocol::wire::{DecodeError, Reader};

use crate::declare::{Stub, any};

released! {
    const EVERYONE: u32;
    const MAX_DATABASES: usize;
    const MAX_GRANTS: usize;
    const MAX_STEPS: usize;
    const MAX_TRANSACTION: usize;
    const PATIENCE: Duration;
    impl Stub {
        fn to_bytes(&Self) -> Bytes;
        fn from_bytes(Bytes) -> Result<Self, DecodeError>;
    }
    fn sized(&mut Vec<u8>, fn(&mut Vec<u8>));

    struct Added(Bytes);
    traits Added<Bytes>: Clone, Debug, Default, Eq, Wire, Send, Sync;

    enum Answer {
        Attached, Located { location: Location }, Report { json: Bytes },
        Part { bytes: Bytes, last: bool }, Done,
    }
    traits Answer: Clone, Debug, Eq, Wire, Send, Sync;
    impl Answer {
        fn body(&Self) -> Body;
    }

    enum Ask {
        Fetch { key: Bytes, after: Option<u64>, wait_ms: u32 }, Commit { change: Change }, Locate,
        Status, Export { first: bool }, Checkpoint, Force, Discard,
    }
    traits Ask: Clone, Debug, Eq, Wire, Send, Sync;
    impl Ask {
        fn for_op(Bytes, Op, u32) -> Result<Self, &'static str>;
        fn body(&Self) -> Body;
    }

    enum Change {
        Write { steps: Vec<Step> }, Create { name: String }, Grant { grant: Grant },
        Draft { target: DbId }, Adopt { checksum: u64 }, Verify,
    }
    traits Change: Clone, Debug, Eq, Wire, Send, Sync;

    struct Grant { user: u32, rights: Rights }
    traits Grant: Debug, Eq, Copy, Wire, Send, Sync;

    struct Location { layout: u32, board: Bytes, file: Bytes, slot: u32, serial: u64 }
    traits Location: Clone, Debug, Eq, Wire, Send, Sync;

    struct Rights(u8);
    traits Rights: Wire, Copy, Debug, Default, Eq, BitOr, Display, FromStr, Send, Sync;
    impl Rights {
        const NONE: Self;
        const READ: Self;
        const CHANGE: Self;
        const CREATE: Self;
        const DELETE: Self;
        const ADMINISTER: Self;
        const ALL: Self;
        fn covers(Self, Self) -> bool;
    }

    enum Step {
        Set { key: Bytes, value: Option<Bytes> }, Expect { key: Bytes, value: Option<Bytes> },
        ExpectVersion { key: Bytes, version: u64 },
    }
    traits Step: Clone, Debug, Eq, Wire, Send, Sync;
    impl Step {
        fn key(&Self) -> &Bytes;
    }
}

impl Wire for Stub {
    fn put(&self, _: &mut Vec<u8>) {}
    fn take(_: &mut Reader) -> Result<Self, DecodeError> {
        any()
    }
}
