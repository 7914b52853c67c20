//! A client's settings, and the environment variables that give their defaults.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use crate::error::{Error, Result};

const DEFAULT_SOCKET: &str = "/run/ctdbd/ctdb.sock";
const DEFAULT_POLL: Duration = Duration::from_micros(150);

/// The settings in force. The methods of [`Builder`](crate::Builder) explain each one.
pub struct Settings {
    pub socket: PathBuf,
    pub poll: Duration,
    pub bypass: bool,
    pub reconnect_timeout: Duration,
    pub silence_timeout: Duration,
}

pub fn default_socket() -> PathBuf {
    variable("CTDB_SOCKET").map_or_else(|| DEFAULT_SOCKET.into(), PathBuf::from)
}

pub fn default_poll() -> Result<Duration> {
    let Some(text) = variable("CTDB_POLL_US") else { return Ok(DEFAULT_POLL) };
    let micros = text.to_str().and_then(|text| text.parse().ok());
    micros.map(Duration::from_micros).ok_or_else(|| {
        Error::Invalid(format!("CTDB_POLL_US is {text:?}: set it to a number of microseconds"))
    })
}

/// An empty variable counts as unset.
fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}
