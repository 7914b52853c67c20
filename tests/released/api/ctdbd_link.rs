//! The released items of `ctdbd::link`.

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ctdb_protocol::{NodeId, Peer, Time};
use ctdbd::link::{
    ClusterKey, DATAGRAM_SIZES, DEFAULT_DATAGRAM, Event, KeyError, Links, MAX_BEAT, Rejected,
    Stats, claimed_sender,
};
use serde::Serialize;

released! {
    const DATAGRAM_SIZES: RangeInclusive<usize>;
    const DEFAULT_DATAGRAM: usize;
    const MAX_BEAT: usize;
    fn claimed_sender(&[u8]) -> Option<NodeId>;

    traits ClusterKey: Clone, FromStr, Debug, Send, Sync;
    impl ClusterKey {
        fn from_bytes([u8; 32]) -> Self;
        fn generate() -> Self;
        fn to_hex(&Self) -> String;
    }

    enum Event {
        Message { from: Peer, frame: Bytes }, Beat { from: Peer, payload: Bytes },
        Connected { peer: Peer },
    }
    traits Event: Clone, Debug, Eq, Send, Sync;

    enum KeyError { Length(usize), Digit(usize) }
    traits KeyError: Copy, Eq, std::error::Error, Send, Sync;

    traits Links: Send, Sync;
    impl Links {
        fn new(Peer, &ClusterKey, usize) -> Self;
        fn set_max_datagram(&mut Self, NodeId, usize);
        fn send(&mut Self, Peer, fn(&mut BytesMut));
        fn beat(&mut Self, NodeId, &[u8]);
        fn close(&mut Self, Peer);
        fn handle_datagram(&mut Self, Time, &mut [u8]) -> Result<Option<NodeId>, Rejected>;
        fn handle_timeout(&mut Self, Time);
        fn poll_event(&mut Self) -> Option<Event>;
        fn poll_transmit(&mut Self, Time, &mut Vec<u8>) -> Option<NodeId>;
        fn poll_timeout(&Self) -> Option<Time>;
        fn backlog(&Self, NodeId) -> usize;
        fn delivered(&Self, NodeId) -> u64;
        fn is_idle(&Self) -> bool;
        fn round_trip(&Self, NodeId) -> Option<Duration>;
        fn stats(&Self) -> Stats;
    }

    enum Rejected {
        NotOurs, Version(u8), Misdirected { from: NodeId, to: NodeId }, WrongKey(NodeId),
        Forged(NodeId), Replay(NodeId), Stale(NodeId), Malformed(NodeId),
    }
    traits Rejected: Copy, Eq, std::error::Error, Send, Sync;
    impl Rejected {
        fn is_routine(Self) -> bool;
    }

    struct Stats {
        datagrams_sent: u64, bytes_sent: u64, datagrams_received: u64, bytes_received: u64,
        messages_received: u64, retransmissions: u64, rejected: u64,
    }
    traits Stats: Copy, Debug, Default, Eq, Serialize, Send, Sync;
}
