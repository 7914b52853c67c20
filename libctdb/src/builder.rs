//! A client's settings.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use crate::session::Session;
use crate::{Client, Error, Result, bounded};

const DEFAULT_SOCKET: &str = "/run/ctdbd/ctdb.sock";
const DEFAULT_POLL: Duration = Duration::from_micros(150);

/// The settings of a client that is yet to connect.
///
/// ```no_run
/// use std::time::Duration;
///
/// let client = libctdb::Client::builder()
///     .socket("/run/ctdbd/ctdb.sock")
///     .reconnect_timeout(Duration::from_secs(60))
///     .connect()?;
/// # Ok::<(), libctdb::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    socket: Option<PathBuf>,
    poll: Option<Duration>,
    bypass: bool,
    reconnect_timeout: Duration,
    silence_timeout: Duration,
}

/// What a [`Builder`] and the environment come to.
#[derive(Debug)]
pub(crate) struct Settings {
    pub socket: PathBuf,
    pub poll: Duration,
    pub bypass: bool,
    pub reconnect_timeout: Duration,
    pub silence_timeout: Duration,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            socket: None,
            poll: None,
            bypass: true,
            reconnect_timeout: Duration::from_secs(10),
            silence_timeout: Duration::from_secs(35),
        }
    }
}

impl Builder {
    /// The daemon's socket. The default is `$CTDB_SOCKET`, or else `/run/ctdbd/ctdb.sock`.
    pub fn socket(self, path: impl Into<PathBuf>) -> Self {
        Self { socket: Some(path.into()), ..self }
    }

    /// How long a thread polls for the daemon's answer before it sleeps. Zero turns polling off.
    ///
    /// The default is `$CTDB_POLL_US` microseconds, or else 150.
    pub fn poll(self, span: Duration) -> Self {
        Self { poll: Some(span), ..self }
    }

    /// Whether to work on this node's records in shared memory. The default is to do so.
    pub fn bypass(self, bypass: bool) -> Self {
        Self { bypass, ..self }
    }

    /// How long a call waits for a daemon that has gone to come back. The default is 10 s.
    pub fn reconnect_timeout(self, span: Duration) -> Self {
        Self { reconnect_timeout: bounded(span), ..self }
    }

    /// How long past a call's own timeouts the daemon may stay silent, before the client drops the
    /// connection and so loses its locks and pieces.
    ///
    /// The default is 35 s, since a daemon holds requests for up to 30 s during a recovery.
    pub fn silence_timeout(self, span: Duration) -> Self {
        Self { silence_timeout: bounded(span), ..self }
    }

    /// Connects. If no daemon listens, this fails at once with [`Error::Unavailable`].
    pub fn connect(self) -> Result<Client> {
        let Self { socket, poll, bypass, reconnect_timeout, silence_timeout } = self;
        let socket = socket.or_else(|| variable("CTDB_SOCKET").map(PathBuf::from));
        let socket = socket.unwrap_or_else(|| DEFAULT_SOCKET.into());
        // A reconnection must find the same socket, whatever the working directory is by then.
        let socket = std::path::absolute(&socket).unwrap_or(socket);
        let poll = bounded(poll.map_or_else(poll_from_environment, Ok)?);
        let settings = Settings { socket, poll, bypass, reconnect_timeout, silence_timeout };
        Session::open(settings).map(Client)
    }
}

fn variable(name: &str) -> Option<std::ffi::OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

fn poll_from_environment() -> Result<Duration> {
    let Some(text) = variable("CTDB_POLL_US") else { return Ok(DEFAULT_POLL) };
    let micros = text.to_str().and_then(|text| text.parse().ok());
    micros.map(Duration::from_micros).ok_or_else(|| {
        Error::Invalid(format!("CTDB_POLL_US is {text:?}: set it to a number of microseconds"))
    })
}
