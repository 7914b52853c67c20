//! The released items of `ctdb_protocol`.

use std::collections::{HashMap, HashSet};
use std::fmt::{Debug, Display};
use std::hash::{BuildHasherDefault, Hash};
use std::ops::{Add, AddAssign, BitAnd, BitOr, Sub};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::wire::DecodeError;
use ctdb_protocol::{
    ClientId, ConditionId, DbId, FastMap, FastSet, Heartbeat, Image, Incarnation, KeyHash, NodeId,
    NodeSet, Peer, Piece, Pieces, Rsn, Time, Vnn, wire_enum, wire_struct,
};

released! {
    type FastMap<u8, u8> = HashMap<u8, u8, BuildHasherDefault<_>>;
    type FastSet<u8> = HashSet<u8, BuildHasherDefault<_>>;

    struct ClientId(u64);
    traits ClientId: Copy, Debug, Default, Ord, Hash, Display, Send, Sync;
    impl ClientId {
        fn new(NodeId, u32, u32) -> Self;
        fn node(Self) -> NodeId;
        fn pid(Self) -> u32;
    }

    struct ConditionId(u32);
    traits ConditionId: Copy, Debug, Ord, Hash, Send, Sync;
    impl ConditionId {
        const FIRST_BUILT_IN: Self;
        const ALWAYS: Self;
        const UNIQUE: Self;
        const SHARE_MODE: Self;
        const BYTE_RANGE: Self;
        fn at_most(u16) -> Self;
        fn limit(Self) -> Option<u16>;
    }

    struct DbId(u64);
    traits DbId: Copy, Debug, Default, Ord, Hash, Wire, Send, Sync;
    impl DbId {
        fn of(&str) -> Self;
    }

    struct Heartbeat {
        stamp: Time, echo: Time, echo_of: Incarnation, generation: u64, nonce: u64, hears: NodeSet,
        progress: u32, size: u8, member: bool, vouches: bool, busy: bool,
    }
    traits Heartbeat: Copy, Debug, Default, Eq, Send, Sync;
    impl Heartbeat {
        fn encode(&Self, &mut BytesMut);
        fn decode(Bytes) -> Result<Self, DecodeError>;
    }

    struct Image<Bytes> { rsn: Rsn, base: Rsn, value: Option<Bytes>, pieces: Bytes }
    traits Image<Bytes>: Clone, Debug, Default, Eq, Send, Sync;
    impl Image<Bytes> {
        fn pieces(&Self) -> Pieces<'_>;
        fn is_vacant(&Self) -> bool;
        fn borrowed(&Self) -> Image<&[u8]>;
        fn copied(&Self) -> Image;
        fn parts(&Self) -> dyn Iterator<Item = &[u8]>;
        fn packed_len(&Self) -> usize;
    }

    struct Incarnation(u64);
    traits Incarnation: Copy, Debug, Default, Ord, Hash, Wire, Send, Sync;

    struct KeyHash(u64);
    traits KeyHash: Copy, Debug, Ord, Hash, Send, Sync;
    impl KeyHash {
        fn of(DbId, &[u8]) -> Self;
        fn lmaster(Self, u32) -> u32;
    }

    traits NodeId: Copy, Debug, Default, Ord, Hash, Display, Wire, Send, Sync;
    impl NodeId {
        fn new(usize) -> Option<Self>;
        fn get(Self) -> u8;
        fn index(Self) -> usize;
    }

    struct NodeSet(u64);
    traits NodeSet: Copy, Default, Eq, Hash, FromIterator<NodeId>, BitOr, BitAnd, Sub, Debug,
        Display, Wire, Send, Sync;
    impl NodeSet {
        const EMPTY: Self;
        fn only(NodeId) -> Self;
        fn contains(Self, NodeId) -> bool;
        fn covers(Self, Self) -> bool;
        fn insert(&mut Self, NodeId);
        fn remove(&mut Self, NodeId);
        fn without(Self, NodeId) -> Self;
        fn is_empty(Self) -> bool;
        fn len(Self) -> usize;
        fn first(Self) -> Option<NodeId>;
        fn iter(Self) -> dyn Iterator<Item = NodeId>;
    }

    struct Peer { node: NodeId, incarnation: Incarnation }
    traits Peer: Copy, Debug, Ord, Hash, Send, Sync;

    struct Piece<'_> { owner: ClientId, rsn: Rsn, ticket: u32, condition: ConditionId, data: &[u8] }
    traits Piece<'_>: Copy, Debug, Eq, Send, Sync;
    impl Piece<'_> {
        const HEAD: usize;
        fn head(&Self) -> [u8; 28];
        fn packed_len(&Self) -> usize;
    }

    struct Pieces(&[u8]);
    traits Pieces<'_>: Clone, Debug, Default, Iterator, Send, Sync;
    impl Pieces<'_> {
        fn pack(Vec<Piece<'_>>) -> Vec<u8>;
    }

    struct Rsn(u64);
    traits Rsn: Copy, Debug, Default, Ord, Hash, Display, Send, Sync;
    impl Rsn {
        fn next(Self) -> Self;
    }

    struct Time(u64);
    traits Time: Copy, Debug, Default, Ord, Hash, Add<Duration>, AddAssign<Duration>, Sub, Send,
        Sync;
    impl Time {
        const ZERO: Self;
    }

    struct Vnn(u32);
    traits Vnn: Copy, Debug, Default, Ord, Hash, Display, Send, Sync;
    impl Vnn {
        const NONE: Self;
    }
}
