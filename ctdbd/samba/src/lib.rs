//! What the daemon shares with Samba's processes. `docs/samba-protocol.md` explains both parts.
//!
//! - [`wire`] has the packets on the socket.
//! - [`files`] has the tdb files that records are checked out to.
//! - [`header`] has the bytes that start each record, in packets and in files.

#![forbid(unsafe_code)]

pub mod files;
pub mod header;
pub mod wire;
