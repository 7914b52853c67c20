//! `ctdb mirror`.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use serde_json::json;

use crate::cluster::LocalCluster;
use crate::commands::{Context, Exit, init, words};

/// Set up read-only mirrors of the persistent databases
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Make the key that mirrors share with their peers, for `mirror_key_file`
    Key {
        /// Where it goes. Nothing is overwritten
        file: PathBuf,
    },
    /// Lay a mirror out in a directory. `ctdb cluster up` and `down` then start and stop it
    Create {
        /// Where its settings, socket, log and copy are kept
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

impl Args {
    pub fn run(self, context: &Context) -> Result<Exit> {
        match self.action {
            Action::Key { file } => {
                let file = std::path::absolute(file)?;
                init::write_key(&file).with_context(|| format!("cannot create {file:?}"))?;
                let text = "Created the key. Copy it to the mirrors and their peers, keeping its mode 600.";
                context.show(&json!({ "key_file": file.to_string_lossy() }), text)
            }
            Action::Create { dir, peers, key_file, listen } => {
                let key_file = std::path::absolute(key_file)?;
                ctdb_platform::files::read_key(&key_file)?;
                let mirror = LocalCluster::create(&dir, 1, "ctdbd", |config| {
                    config.mirror_peers.clone_from(&peers);
                    config.mirror_listen.clone_from(&listen);
                    config.mirror_key_file = Some(key_file.clone());
                })?;
                let config = mirror.config_path(0).to_string_lossy();
                let dir = words::for_sh(&mirror.dir().to_string_lossy());
                context.show(
                    &json!({ "config": config, "socket": mirror.socket(0).to_string_lossy() }),
                    format_args!("Created the mirror. To start it:\n  ctdb cluster up {dir}"),
                )
            }
        }
    }
}
