//! The numbers that the encoder and the decoder share.

// The OPERATION codes. The messages of the 2006 plan for CTDB come first, in the plan's order.
pub const REQ_FETCH: u32 = 1;
pub const REPLY_FETCH: u32 = 2;
pub const REQ_FETCH_LOCKED: u32 = 3;
pub const REPLY_FETCH_LOCKED: u32 = 4;
pub const REQ_STORE_UNLOCK: u32 = 5;
pub const REPLY_STORE_UNLOCK: u32 = 6;
pub const REQ_DELETE: u32 = 7;
pub const REPLY_DELETE: u32 = 8;
pub const REQ_UNLOCK: u32 = 9;
pub const REPLY_UNLOCK: u32 = 10;
pub const REQ_CONDITIONAL_APPEND: u32 = 11;
pub const REPLY_CONDITIONAL_APPEND: u32 = 12;
pub const REQ_REMOVE_TRIGGER: u32 = 13;
pub const REPLY_REMOVE_TRIGGER: u32 = 14;
pub const REPLY_REDIRECT: u32 = 15;
pub const REQUEST_DMASTER: u32 = 16;
pub const REPLY_DMASTER: u32 = 17;
pub const REPLY_ERROR: u32 = 18;

pub const REQ_STORE: u32 = 0x20;
pub const REPLY_PARKED: u32 = 0x21;
pub const CANCEL: u32 = 0x22;

pub const HELLO: u32 = 0x40;
pub const WELCOME: u32 = 0x41;
pub const ATTACH: u32 = 0x42;
pub const ATTACHED: u32 = 0x43;
pub const ADMIN: u32 = 0x44;
pub const ADMIN_REPLY: u32 = 0x45;
pub const PERSISTENT: u32 = 0x50;

pub const REVOKE: u32 = 0x60;
pub const REVOKED: u32 = 0x61;
pub const FORGET: u32 = 0x62;
pub const FORGOTTEN: u32 = 0x63;
pub const PURGE: u32 = 0x64;

pub const FROZEN: u32 = 0x80;
pub const CLAIMS: u32 = 0x81;
pub const OFFERS: u32 = 0x82;
pub const STORED: u32 = 0x83;
pub const OFFERED: u32 = 0x84;
pub const RECOVERED: u32 = 0x85;

/// The bits of a request's trailing FLAGS.
pub mod flag {
    /// The request's ARGUMENT field is set.
    pub const ARGUMENT: u8 = 1;
    /// A CTDB_REQ_STORE_UNLOCK deletes the record.
    pub const DELETES: u8 = 2;
    /// The sender's LTDB is full.
    pub const FULL: u8 = 4;
    /// The request may have been carried out before a recovery.
    pub const IN_DOUBT: u8 = 8;
}

/// The value length that is sent for a record with no value.
pub const NO_VALUE: u32 = u32::MAX;
