//! The protocol between linked sites. Like the rest of the replica it does no I/O: its caller
//! makes the connections that it asks for. [`crate::linked`] has the data that it carries.
//!
//! One node of each site is its *agent*: the lowest whose copy is current. The agents of two linked
//! sites keep one *session*, in which each sends the commits that the other lacks.
//!
//! | Module | Job |
//! |---|---|
//! | `api`, `request`, [`report`] | Events and outputs, clients' requests, and the status |
//! | `agent` | Passes each event to a part, and does what is due at each tick |
//! | `peer`, `session`, `message` | One link, and its connection |
//! | `receiver`, `comparison` | What a session takes in for one database |
//! | `merger` | Commits what has been taken in |
//! | `census`, `collector` | Learn what every site has seen, and let tombstones go |
//! | `news` | Shares the status between the nodes of this site |

mod agent;
mod api;
mod census;
mod collector;
mod comparison;
mod merger;
mod message;
mod news;
mod peer;
mod receiver;
pub mod report;
mod request;
mod session;

pub(crate) use self::agent::Sites;
pub use self::api::{SiteEvent, SiteOutput};
pub(crate) use self::api::{Standing, Turn};
pub use self::message::SiteMessage;
pub use self::request::{CANNOT_REPLACE, SiteRequest, one_site_only};
pub(crate) use self::request::{check_change, losers};
