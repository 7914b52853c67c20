//! The front end for stock Samba: the Unix stream socket of `docs/samba-protocol.md`.
//!
//! `connections` accepts the clients and moves their packets, each over a `stream`. `front_end`
//! decides what each packet means, with `controls` for those that are controls. What a client waits
//! for is in its `session`, such as a `traversal`. `persistent` serves the persistent databases, and
//! `stalls` ends a process that keeps a record locked.

mod connections;
mod controls;
mod front_end;
pub mod persistent;
mod session;
mod stalls;
mod stream;
mod topics;
mod traversal;

pub use self::front_end::{Event, FrontEnd};
