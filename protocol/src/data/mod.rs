//! Atomic updates, listings, watches of a prefix, and messages between clients.
//!
//! Only the bytes that these types stand for are stable, so the module is hidden. `libctdb` offers
//! the calls, and exports [`Expect`].

mod filter;
mod page;
mod request;
mod update;

pub use self::filter::PrefixFilter;
pub use self::page::{KeyPage, KeyRange, Presence, just_before};
pub use self::request::{DataReply, DataRequest, MAX_PUBLISHED, MAX_TOPIC, TAKE_TIMEOUT};
pub use self::update::{Expect, MAX_DIGITS, Update, add};
