//! Administration: the requests of [`ctdb_protocol::admin`], from a client of any front end.
//!
//! `commands` is the entry point. It answers from the `report`, waits for a recovery, or passes a
//! question to `inquiries`, which reads `records` on this node or asks another member.

mod commands;
mod inquiries;
mod records;
mod report;

pub use self::commands::Commands;
pub use self::inquiries::Inquiries;
pub use self::report::Report;
