//! What the replicas and the shared storage both know about terms.

use crate::{NodeId, wire_struct};

/// A term's number is its generation's and then this many bits, so terms are in the order of time
/// and two masters never pick the same one.
pub const ROUND_BITS: u32 = 32;

wire_struct! {
    /// A member of a term that an operator has forced. It is marked on the shared storage, since
    /// the nodes that were left out have no other way to learn of that term.
    #[derive(Copy)]
    pub struct Forced {
        /// The term's number.
        pub term: u64,
        /// The member.
        pub node: NodeId,
        /// Its ledger's id.
        pub ledger: u64,
    }
}
