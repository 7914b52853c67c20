//! Atomic updates, listings, watches of a prefix, and messages between clients.

mod filter;
mod page;
mod request;
mod update;

pub use self::filter::PrefixFilter;
pub use self::page::{KeyPage, KeyRange, Presence, just_before};
pub use self::request::{DataReply, DataRequest, MAX_PUBLISHED, MAX_TOPIC, TAKE_TIMEOUT};
pub use self::update::{Expect, MAX_DIGITS, Update, add};
