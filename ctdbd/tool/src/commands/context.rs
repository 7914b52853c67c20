//! What every command is given: the global options, and methods to connect and to print.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use ctdb_platform::output;
use ctdb_protocol::admin::Request;
use libctdb::{Builder, Client};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::exit::Exit;
use crate::admin::AdminClient;

/// How long a daemon may take to greet the tool, and again to answer what needs no recovery.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Context {
    /// The daemon's socket [default: $CTDB_SOCKET, or else /run/ctdbd/ctdb.sock]
    #[arg(long, global = true, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Print JSON, one object a line
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

impl Context {
    /// A builder for a client of the chosen daemon.
    pub(crate) fn client(&self) -> Builder {
        self.socket.iter().fold(Client::builder(), Builder::socket)
    }

    /// Connects without the bypass: mapping the LTDB costs more than a few requests would save.
    pub(crate) fn socket_client(&self) -> libctdb::Result<Client> {
        self.client().bypass(false).connect()
    }

    /// Connects, and sends one administrative request.
    pub(crate) fn admin<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.connect()?.admin(request)
    }

    /// Connects for administrative requests, with short timeouts and no reconnecting.
    pub(crate) fn connect(&self) -> Result<AdminClient> {
        let client = self.client().bypass(false).silence_timeout(ANSWER_TIMEOUT);
        let client = client.reconnect_timeout(Duration::ZERO).connect()?;
        Ok(AdminClient { client, answer_timeout: ANSWER_TIMEOUT })
    }

    /// Prints a command's result: `data` under `--json`, and otherwise `text`.
    pub(crate) fn print(&self, data: &impl Serialize, text: impl Display) -> Result<Exit> {
        if self.json {
            output::print(serde_json::to_string(data)?)?;
        } else {
            output::print(text)?;
        }
        Ok(Exit::Done)
    }

    /// Prints why a command failed, and returns its exit code.
    pub(crate) fn report(&self, error: &anyhow::Error) -> Exit {
        let exit = Exit::of(error);
        if exit != Exit::StdoutClosed {
            self.print_error(&format!("{error:#}"), exit as u8);
        }
        exit
    }

    /// Prints a failure on standard error, and under `--json` on standard output too.
    pub(crate) fn print_error(&self, message: &str, exit_code: u8) {
        output::warn(format_args!("ctdb: {message}"));
        if self.json {
            output::print(json!({ "error": message, "exit": exit_code })).ok();
        }
    }
}
