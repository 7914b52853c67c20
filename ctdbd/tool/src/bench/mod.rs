//! The workloads and the measuring that `ctdb bench` shares with the comparison in `benches/`.
//!
//! A [`Crew`] of processes runs a [`Job`] against any [`Target`], and each returns its [`Figures`].

mod client;
mod crew;
mod meter;
mod target;
mod trace;
mod workload;

pub use self::crew::{Crew, serve};
pub use self::meter::{Figures, Limit, Meter, SPARSE};
pub use self::target::{Ctdb, Key, Piece, Target, VALUE, bump, count, first_value};
pub use self::trace::{NETBENCH, Step, Trace};
pub use self::workload::{Job, Workload};
