//! The front end for stock Samba: the Unix stream socket of `docs/samba-protocol.md`.
//!
//! | File | Job |
//! |---|---|
//! | `front_end` | What the event loop calls. It passes each packet on |
//! | `connections`, `stream` | Accept the clients, and move their packets |
//! | `controls`, `refusals` | Carry out the controls, and log those that fail |
//! | `session`, `traversal` | Remember what one client waits for |
//! | `requests` | Goes on with calls and traversals, and turns the core's answers into packets |
//! | `persistent` | Serves the persistent databases |
//! | `stalls` | Ends a process that keeps a record locked |
//! | `topics` | Names the core's topics that stand for srvids |

mod connections;
mod controls;
mod front_end;
pub mod persistent;
mod refusals;
mod requests;
mod session;
mod stalls;
mod stream;
mod topics;
mod traversal;

pub use self::front_end::FrontEnd;
pub use self::requests::Event;
