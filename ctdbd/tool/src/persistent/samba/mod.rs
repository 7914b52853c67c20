//! Moves Samba's persistent databases between tdb files and the cluster.
//!
//! In the cluster, such a database has Samba's name for it and bare values. One record counts its
//! transactions, and Samba commits only on top of the number that it has read there.

mod contents;
mod export;
mod import;

pub(crate) use self::contents::Summary;
pub(crate) use self::export::export;
pub(crate) use self::import::{Source, import};
