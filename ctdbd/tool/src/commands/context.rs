//! What every command has: the global options, the way to the daemon, and the way to print.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use ctdb_platform::output;
use ctdb_protocol::admin::{RECOVERY_WAIT, Request};
use ctdb_protocol::inquiry::Question;
use ctdb_protocol::text::Quoted;
use libctdb::{Builder, Client, Error};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::Exit;
use super::exit::Usage;

/// How long a daemon may take to greet the tool, and again to answer what needs no recovery.
const ANSWER_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Context {
    /// The daemon's socket [default: $CTDB_SOCKET, or else /run/ctdbd/ctdb.sock]
    #[arg(long, global = true, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Print JSON, one object a line
    #[arg(long, global = true)]
    pub json: bool,
}

impl Context {
    /// A client of the chosen daemon, yet to connect.
    pub fn client(&self) -> Builder {
        self.socket.iter().fold(Client::builder(), Builder::socket)
    }

    /// Gives the daemon an administrative command.
    pub fn admin<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.connect()?.admin(request)
    }

    /// Connects, for several administrative commands.
    pub fn connect(&self) -> Result<Daemon> {
        let client = self.client().bypass(false).silence_timeout(ANSWER_WAIT);
        Ok(Daemon {
            client: client.reconnect_timeout(Duration::ZERO).connect()?,
            wait: ANSWER_WAIT,
        })
    }

    /// Prints a command's result: `data` under `--json`, and otherwise `text`.
    pub fn show(&self, data: &impl Serialize, text: impl Display) -> Result<Exit> {
        if self.json {
            output::print(serde_json::to_string(data)?)?;
        } else {
            output::print(text)?;
        }
        Ok(Exit::Done)
    }

    /// Tells why a command failed.
    pub fn report(&self, error: &anyhow::Error) -> Exit {
        let exit = Exit::of(error);
        if exit != Exit::Closed {
            output::warn(format_args!("ctdb: {error:#}"));
            if self.json {
                output::print(json!({ "error": format!("{error:#}"), "exit": exit as u8 })).ok();
            }
        }
        exit
    }
}

/// A connection for administrative commands.
pub struct Daemon {
    pub client: Client,
    wait: Duration,
}

impl Daemon {
    /// Sets how long an answer that needs no recovery may take.
    pub fn with_wait(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    pub fn persistent_trouble(&self) -> Option<String> {
        crate::persistent::trouble(&self.client)
    }

    /// Fails if `db` is persistent, which a search of the LTDBs would take for missing.
    pub fn refuse_persistent(&self, db: &str) -> Result<()> {
        let standing = crate::persistent::standing(&self.client).unwrap_or_default();
        let why = format!(
            "{} is persistent, and this command is for temporary databases; see `ctdb db`",
            Quoted(db)
        );
        ensure!(standing.databases.iter().all(|it| it.name != db), Usage(why));
        Ok(())
    }

    pub fn admin<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let changes = request.is_privileged();
        let wait = if changes { RECOVERY_WAIT + self.wait } else { self.wait };
        let answer = match self.client.admin(&serde_json::to_vec(request)?, wait) {
            // A question has no outcome to be in doubt about.
            Err(Error::Timeout(why) | Error::OutcomeUnknown(why)) if !changes => {
                Err(Error::Unavailable(why))
            }
            answer => answer,
        }?;
        serde_json::from_slice(&answer)
            .context("cannot read the daemon's answer; check its version")
    }

    /// Asks a member, or else the daemon's own node.
    pub fn ask<T: DeserializeOwned>(&self, node: Option<u8>, question: Question) -> Result<T> {
        self.admin(&Request::Ask { node, question })
    }
}
