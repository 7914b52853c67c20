//! Scenarios that each pin down one fault, on replicas that the `rig` connects directly.
//!
//! Where a scenario looks at the text of an error, that text is what it tests: an operator must be
//! told the cause, or the node.

mod bad_input;
mod disks;
mod drafts;
mod forces;
mod histories;
mod reads;
mod rig;
mod transcript;
mod whole_reads;
