//! Real cores, links and client libraries on virtual time, among a modelled network and storage.
//!
//! The parts form three layers. [`Cluster`] is the machines and their daemons. `Clients` use the
//! cluster, and keep the history. [`Sim`] joins the two, and has the steps that scenarios take.

mod agenda;
mod catalog;
mod clients;
mod cluster;
mod daemon;
mod departures;
mod event;
mod invariants;
mod machine;
mod network;
mod program;
mod request;
mod setup;
mod sim;
mod storage;

pub use ctdb_sim_library::Error;

pub(crate) use self::agenda::Agenda;
pub use self::catalog::Creation;
pub use self::cluster::Cluster;
pub use self::daemon::Exit;
pub use self::event::{Client, Observation};
pub use self::network::{Network, Path};
pub use self::request::{ALWAYS, MUTEX, PAIR, PLUG_IN, PRIVATE, RecordKey, Request, writer_of};
pub use self::setup::{Core, Setup};
pub use self::sim::Sim;
pub use self::storage::StorageMode;
