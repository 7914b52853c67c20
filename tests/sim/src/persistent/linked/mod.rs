//! Linked sites of real replicas, on random graphs.
//!
//! `site` is one cluster, and `world` the sites with the connections between them. `run` is a
//! seeded run with random faults, and `writes` checks it by what clients have seen alone.

mod run;
mod site;
#[cfg(test)]
mod tests;
mod world;
mod writes;

pub use self::run::{Tally, run};
