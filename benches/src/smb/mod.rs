//! Stock smbd over either daemon: its servers, a small SMB client, and what that client does.

mod client;
mod ntlm;
mod servers;
mod workload;

pub use self::servers::{SERVER, Servers};
pub use self::workload::WORKLOADS;
