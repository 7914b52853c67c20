//! Real cores, links and client libraries on virtual time, among a modelled network and storage.
//!
//! The parts form three layers. [`Cluster`] is the machines and their daemons. `Clients`, `Apps` and
//! `Smbds` use the cluster, and keep the history. [`Sim`] joins them, and has the steps that
//! scenarios take.

mod agenda;
mod apps;
mod catalog;
mod clients;
mod cluster;
mod daemon;
mod departures;
mod event;
mod files;
mod invariants;
mod ledger;
mod lockers;
mod machine;
mod mail;
mod meter;
mod network;
mod program;
mod request;
mod setup;
mod sim;
mod smbd;
mod storage;

pub use ctdb_sim_library::Error;

pub(crate) use self::agenda::Agenda;
pub use self::catalog::Creation;
pub use self::cluster::Cluster;
pub use self::daemon::Exit;
pub use self::event::{App, Client, Observation, Smbd};
pub use self::files::{FileRecord, TdbFiles};
pub use self::lockers::{Conduct, Errand};
pub use self::meter::MeteredStore;
pub use self::network::{Network, Path};
pub use self::request::{ALWAYS, MUTEX, PAIR, PLUG_IN, PRIVATE, RecordKey, Request, writer_of};
pub use self::setup::{Core, Setup};
pub use self::sim::Sim;
pub use self::smbd::{Act, Process};
pub use self::storage::StorageMode;
