//! Samba's persistent databases.

/// Why a persistent database cannot be attached or committed to.
pub const UNSUPPORTED: &str = "this daemon does not serve Samba's persistent databases";
