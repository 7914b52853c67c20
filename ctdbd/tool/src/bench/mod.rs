//! The workloads and the measuring that `ctdb bench` shares with the comparison in `benches/`.
//!
//! A [`WorkerPool`] runs a [`Job`] against any [`Target`], with one process for each client, and
//! each process returns its [`Measurements`].

mod client;
mod meter;
mod target;
mod trace;
mod workers;
mod workload;

pub use self::meter::{Limit, Measurements, Meter, SAMPLE_EVERY};
pub use self::target::{
    CtdbTarget, Key, Piece, Target, VALUE_LEN, count_write, first_value, write_count,
};
pub use self::trace::{NETBENCH_PATH, Step, Trace};
pub use self::workers::{WorkerPool, run_worker};
pub use self::workload::{Job, Workload};
