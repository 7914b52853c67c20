//! The released items of `ctdb_protocol::vnnmap`.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::str::FromStr;

use ctdb_protocol::text::TextError;
use ctdb_protocol::vnnmap::{
    Address, AddressError, DEFAULT_PORT, MAX_MAP_BYTES, MapError, Member, Nodes, Roster, Span,
    VnnMap, rewrite,
};
use ctdb_protocol::{KeyHash, NodeId, NodeSet, Peer, Vnn};

released! {
    const DEFAULT_PORT: u16;
    const MAX_MAP_BYTES: usize;
    type Nodes = BTreeMap<NodeId, Address>;
    fn rewrite(&[u8], &VnnMap, NodeSet) -> Result<String, MapError>;

    struct Address { host: String, port: u16 }
    traits Address: FromStr, Display, Clone, Debug, Eq, Send, Sync;

    traits AddressError: Clone, Eq, std::error::Error, Send, Sync;

    traits MapError: Clone, Eq, std::error::Error, From<TextError>, Send, Sync;
    impl MapError {
        fn line(&Self) -> Option<usize>;
    }

    struct Member { peer: Peer, vnn: Vnn, leaving: bool }
    traits Member: Copy, Debug, Eq, Send, Sync;

    struct Roster { generation: u64, nonce: u64, cause: String, members: Vec<Member> }
    traits Roster: Clone, Debug, Default, Eq, Send, Sync;
    impl Roster {
        fn successor(&Self, Vec<(Peer, bool)>, u64, String) -> Option<Self>;
        fn member(&Self, NodeId) -> Option<&Member>;
        fn includes(&Self, Peer) -> bool;
        fn by_vnn(&Self, Vnn) -> Option<&Member>;
        fn nodes(&Self) -> NodeSet;
        fn staying(&Self) -> NodeSet;
        fn master(&Self) -> Option<NodeId>;
        fn span(&Self) -> Span;
    }

    struct Span { first: Vnn, count: u32 }
    traits Span: Copy, Debug, Default, Eq, Send, Sync;
    impl Span {
        fn lmaster(Self, KeyHash) -> Vnn;
        fn contains(Self, Vnn) -> bool;
    }

    struct VnnMap { nodes: Nodes, roster: Roster }
    traits VnnMap: Display, Clone, Debug, Default, Eq, Send, Sync;
    impl VnnMap {
        fn parse(&[u8]) -> Result<Self, MapError>;
    }
}
