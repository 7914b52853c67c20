//! What clients asked and saw, as plain data, and a checker of it against the promises.
//!
//! Times are nanoseconds on one clock. Each operation has an id of its own, which is also the value
//! that it stores, the piece that it appends, or the name of the lock that it takes.

mod check;
mod data;
mod facts;
mod model;
mod search;
mod tenures;

pub use self::check::History;
pub use self::data::{Action, Client, Departure, Operation, Outcome, Rule, Violation};
pub use self::tenures::Tenure;
