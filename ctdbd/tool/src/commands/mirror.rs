//! `ctdb mirror`: creates a mirror key, or the directory of a mirror.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use ctdb_platform::files::{create_key, read_key};
use serde_json::json;

use super::context::Context;
use super::exit::Exit;
use crate::cluster::LocalCluster;
use crate::words;

/// Set up read-only mirrors of the persistent databases
#[derive(Debug, clap::Subcommand)]
pub(crate) enum Action {
    /// Make the key that mirrors share with their peers, for `mirror_key_file`
    Key {
        /// Where it goes. Nothing is overwritten
        #[arg(value_parser = crate::words::new_path())]
        file: PathBuf,
    },
    /// Create a mirror's files in a directory. `ctdb cluster up` and `down` then start and stop it
    Create {
        /// Where its settings, socket, log and copy are kept
        #[arg(value_parser = crate::words::new_path())]
        dir: PathBuf,
        /// The `mirror_listen` of a node or of another mirror. Give several, to have a choice
        #[arg(long = "peer", required = true, value_name = "HOST:PORT")]
        peers: Vec<String>,
        /// The peers' mirror key
        #[arg(long, value_name = "PATH")]
        key_file: PathBuf,
        /// Serve other mirrors here
        #[arg(long, value_name = "HOST:PORT")]
        listen: Option<String>,
    },
}

impl Action {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        match self {
            Self::Key { file } => {
                let file = std::path::absolute(file)?;
                create_key(&file).with_context(|| format!("cannot create {file:?}"))?;
                let text = "Created the key. Copy it to the mirrors and their peers, keeping its mode 600.";
                context.print(&json!({ "key_file": file.to_string_lossy() }), text)
            }
            Self::Create { dir, peers, key_file, listen } => {
                let key_file = std::path::absolute(key_file)?;
                read_key(&key_file)?;
                let mirror = LocalCluster::create(&dir, 1, "ctdbd", |config| {
                    config.mirror_peers.clone_from(&peers);
                    config.mirror_listen.clone_from(&listen);
                    config.mirror_key_file = Some(key_file.clone());
                })?;
                let config = mirror.config_path(0).to_string_lossy();
                let dir = words::quote_for_sh(&mirror.dir().to_string_lossy());
                let text = format!("Created the mirror. To start it:\n  ctdb cluster up {dir}");
                context.print(
                    &json!({ "config": config, "socket": mirror.socket(0).to_string_lossy() }),
                    text,
                )
            }
        }
    }
}
