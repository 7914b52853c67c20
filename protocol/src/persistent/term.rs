//! What the replicas and the shared storage both know about terms. A *term* is a period with one
//! coordinator and one set of current copies.

use crate::{Generation, NodeId, wire_struct};

/// How many of a [`TermNumber`]'s low bits hold its round.
#[doc(hidden)]
pub const ROUND_BITS: u32 = 32;

/// A term's number: its generation in the upper 32 bits, and its round in the lower 32.
///
/// A generation has one coordinator, so no two coordinators pick the same number, and a later term
/// has a higher one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TermNumber(pub u64);

impl TermNumber {
    /// What a ledger holds until it records its first term.
    pub const NONE: Self = Self(0);
    /// The highest generation that fits in a term's number.
    pub const MAX_GENERATION: Generation = Self(u64::MAX).generation();

    /// The first term of a generation, which is at most [`Self::MAX_GENERATION`].
    pub const fn first_in(generation: Generation) -> Self {
        Self(generation.0 << ROUND_BITS)
    }

    /// The generation in which the term was proposed.
    pub const fn generation(self) -> Generation {
        Generation(self.0 >> ROUND_BITS)
    }

    /// The term's place among the terms of its generation, counted from zero.
    pub const fn round(self) -> u32 {
        self.0 as u32
    }

    /// The number after this one.
    #[must_use]
    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

wire_struct! {
    /// A member of a term that an operator has forced. It is kept in a marker on the shared
    /// storage, since the nodes that were left out have no other way to learn of that term.
    #[derive(Copy)]
    pub struct Forced {
        /// The term's number. [`Self::term_number`] gives it with its type.
        pub term: u64,
        /// The member.
        pub node: NodeId,
        /// The id of the member's ledger.
        pub ledger: u64,
    }
}

impl Forced {
    /// The term that was forced.
    pub const fn term_number(&self) -> TermNumber {
        TermNumber(self.term)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_sort_by_generation_and_then_by_round() {
        let second = TermNumber::first_in(Generation(7)).next();
        assert_eq!(second, TermNumber(0x7_0000_0001));
        assert_eq!((second.generation(), second.round()), (Generation(7), 1));
        assert!(second < TermNumber::first_in(Generation(8)));
    }
}
