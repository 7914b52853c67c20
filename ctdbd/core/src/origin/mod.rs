//! The part of the node where a request starts: it finds the record, and sees the request through.
//!
//! A *call* is one request of a local client. [`Origin`] keeps the calls, [`routing`] sends each to
//! its record and takes the replies, and [`resend`] deals with those that a recovery interrupts.

mod accounts;
mod call;
mod call_list;
mod calls;
mod lapses;
pub mod resend;
pub mod routing;
mod shadow;

pub use self::calls::Origin;
