//! `ctdb samba`: the commands for those who run Samba on the cluster.

mod local;
mod transfer;

use std::path::PathBuf;

use anyhow::Result;

use super::cluster::UpArgs;
use super::context::Context;
use super::exit::Exit;

/// Run Samba on the cluster
#[derive(Debug, clap::Subcommand)]
pub(crate) enum Action {
    /// Start an SMB cluster on this machine, and print how smbclient can use it
    ///
    /// This is `ctdb cluster up --samba`, with the installed smbd on each node. They listen on
    /// loopback only, and share `DIR/share` with one account, which is root's. It needs root. If the
    /// directory holds a cluster already, this starts whatever does not run.
    Up(UpArgs),
    /// Stop every smbd and every node. The share, the account, settings and logs stay
    Down {
        /// The directory that `up` was given
        dir: PathBuf,
    },
    Import(transfer::ImportArgs),
    Export(transfer::ExportArgs),
}

impl Action {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        match self {
            Self::Up(args) => local::up(context, &args),
            Self::Down { dir } => local::down(context, &dir),
            Self::Import(args) => args.run(context),
            Self::Export(args) => args.run(context),
        }
    }
}
