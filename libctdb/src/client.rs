//! [`Client`], a program's handle on its node's daemon, and the [`Builder`] that connects one.
//!
//! Databases and queues are built on a client. So the methods that make them are in their own
//! files, which keeps the imports running one way.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::data::{DataReply, DataRequest};
use ctdb_protocol::limits::MAX_RECORD;
use ctdb_protocol::message::{self, Body};
use ctdb_protocol::persistent::{
    Change, MAX_TRANSACTION, PersistentRequest, REQUEST_TIMEOUT, Wire,
};
use ctdb_protocol::{DbId, Time};

use crate::client_state::ClientState;
use crate::duration::bounded;
use crate::error::{Error, Result};
use crate::settings::{Settings, default_poll, default_socket};
use crate::sys::Instant;
use crate::task::{self, Task};
use crate::transaction::Transaction;

/// A connection to the daemon on this node, and the owner of locks and pieces.
///
/// Clones are the same client. It disconnects, and so gives up its pieces, when the last clone is
/// dropped along with its databases, queues and locked records.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<ClientState>);

/// Counts of what a client has done in this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Operations that were carried out in shared memory. A lock and its release are two.
    pub bypass: u64,
    /// Operations that were sent to the daemon.
    pub socket: u64,
    /// How many times the client has lost its connection, and with that its locks and pieces.
    pub losses: u64,
}

impl Client {
    /// Connects to the daemon at `$CTDB_SOCKET`, or else at `/run/ctdbd/ctdb.sock`.
    ///
    /// ```no_run
    /// let client = libctdb::Client::connect()?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn connect() -> Result<Self> {
        Self::builder().connect()
    }

    /// Connects to the daemon at `socket`.
    pub fn connect_to(socket: impl Into<PathBuf>) -> Result<Self> {
        Self::builder().socket(socket).connect()
    }

    /// Returns the default settings, for the caller to change before connecting.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Commits to a database without attaching it. This is for the `ctdb` tool, and is not stable.
    #[doc(hidden)]
    pub fn commit_to(&self, name: &str, transaction: &Transaction) -> Result<u64> {
        self.commit(name, Change::Write { steps: transaction.0.clone() })
    }

    /// Commits a change to a persistent database, and returns the transaction's number.
    pub(crate) fn commit(&self, name: &str, change: Change) -> Result<u64> {
        let timeout = REQUEST_TIMEOUT + self.0.settings.silence_timeout;
        match self.persistent(DbId::of(name), &PersistentRequest::Commit { change }, timeout) {
            Ok(Body::Reply(message::Reply::Stored(number))) => Ok(number.0),
            Ok(_) => Err(Error::unexpected_answer()),
            Err(Error::Timeout(why)) => Err(Error::OutcomeUnknown(why)),
            Err(error) => Err(error),
        }
    }

    /// Sends a request about persistent databases. This is for the `ctdb` tool, and is not stable.
    #[doc(hidden)]
    pub fn persistent(
        &self,
        db: DbId,
        request: &PersistentRequest,
        timeout: Duration,
    ) -> Result<Body> {
        let bytes = request.to_bytes();
        if bytes.len() > MAX_TRANSACTION {
            let len = bytes.len();
            let why =
                format!("a transaction of {len} bytes is above the limit of {MAX_TRANSACTION}");
            return Err(Error::TooLarge(why));
        }
        let body = Body::Session(message::Session::Persistent(bytes));
        Ok(self.0.request(db, &body, bounded(timeout))?.1)
    }

    /// Sends a request that is no operation on a record, and waits for the reply.
    pub(crate) fn ask(&self, db: DbId, request: &DataRequest) -> Result<DataReply> {
        let mut task = Task::for_data(db, request, Instant::now())?;
        loop {
            let session = self.0.ready_session()?;
            match session.run(&mut task, true) {
                Ok(result) => return result.and_then(|()| task::data_reply(&task.record)),
                Err(why) => (session.handle_no_answer(&mut task, why))
                    .inspect_err(|_| session.reconnect_after(why))?,
            }
        }
    }

    /// Sets the recovery callback, which can append this client's pieces again after a loss.
    ///
    /// A client loses its locks and pieces when its daemon stops, or its node is excluded. The
    /// next call that needs the daemon finds that out, reconnects, and runs `callback` before it
    /// goes on. Other threads' calls wait meanwhile, so the callback must not need a mutex that is
    /// held around a call. The callback may use the library. Another client may have taken a
    /// piece's place by then, so an append can be refused.
    ///
    /// Use the client that the callback is given. A captured clone would keep the client alive for
    /// good.
    ///
    /// ```no_run
    /// use libctdb::{Client, Condition};
    ///
    /// let client = Client::connect()?;
    /// let lead = |client: &Client| client.attach("roles")?.append(b"lead", Condition::at_most(1), b"");
    /// lead(&client)?;
    /// client.on_recovery(move |client| {
    ///     if let Err(error) = lead(client) {
    ///         eprintln!("no longer the leader: {error}");
    ///     }
    /// });
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn on_recovery(&self, callback: impl Fn(&Client) + Send + Sync + 'static) {
        let callback = move |state: &Arc<ClientState>| callback(&Self(state.clone()));
        self.0.callback.store(Some(Arc::new(Box::new(callback))));
    }

    /// The number that identifies this client in its pieces: see
    /// [`Piece::owner`](crate::Piece::owner).
    /// It changes with each lost connection, and in the child of a fork.
    pub fn id(&self) -> Result<u64> {
        Ok(self.0.ready_session()?.client_id.0)
    }

    /// The counts so far. In the child of a fork they start from zero.
    pub fn stats(&self) -> Stats {
        let session = self.0.session.load();
        if session.connection.is_inherited() {
            return Stats::default();
        }
        Stats {
            bypass: session.counters.bypass.total(),
            socket: session.counters.socket.load(Ordering::Relaxed),
            losses: session.earlier_losses + u64::from(!session.connection.is_open()),
        }
    }

    /// The latest end that the node's lease is known to have had, and for how long the daemon has
    /// not answered a question about it. This is for the `ctdb` tool, and is not stable.
    #[doc(hidden)]
    pub fn lease(&self) -> (Time, Duration) {
        let session = self.0.session.load();
        session.lease_end();
        (session.lease.promised(), session.lease.silence())
    }

    /// Disconnects for good, whatever handles are left. This is for Python, and is not stable.
    #[doc(hidden)]
    pub fn close(&self) {
        self.0.close();
    }

    /// Runs an administrative command. This is for the `ctdb` tool, and is not stable.
    #[doc(hidden)]
    pub fn admin(&self, json: &[u8], timeout: Duration) -> Result<Vec<u8>> {
        if json.len() > MAX_RECORD {
            return Err(Error::TooLarge(format!("a command has at most {MAX_RECORD} bytes")));
        }
        let command = Body::Session(message::Session::Admin(Bytes::copy_from_slice(json)));
        match self.0.request(DbId(0), &command, bounded(timeout))?.1 {
            Body::Session(message::Session::AdminReply(json)) => Ok(json.into()),
            _ => Err(Error::unexpected_answer()),
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("socket", &self.0.settings.socket).finish_non_exhaustive()
    }
}

/// Collects a client's settings, and then connects.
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
    pub fn poll(self, duration: Duration) -> Self {
        Self { poll: Some(duration), ..self }
    }

    /// Whether to work on this node's records in shared memory. This is on by default.
    pub fn bypass(self, bypass: bool) -> Self {
        Self { bypass, ..self }
    }

    /// How long a call waits for a daemon that has gone to come back. The default is 10 s.
    pub fn reconnect_timeout(self, duration: Duration) -> Self {
        Self { reconnect_timeout: bounded(duration), ..self }
    }

    /// How long past a call's own timeouts the daemon may stay silent, before the client drops the
    /// connection and so loses its locks and pieces.
    ///
    /// The default is 35 s, since a daemon holds requests for up to 30 s during a recovery. Only
    /// time in which the library listened and heard nothing counts. A pause of the program's own
    /// counts as a tenth of the timeout at most.
    pub fn silence_timeout(self, duration: Duration) -> Self {
        Self { silence_timeout: bounded(duration), ..self }
    }

    /// Connects. If no daemon listens, this fails at once with [`Error::Unavailable`].
    pub fn connect(self) -> Result<Client> {
        let Self { socket, poll, bypass, reconnect_timeout, silence_timeout } = self;
        let socket = socket.unwrap_or_else(default_socket);
        // A reconnection must find the same socket, whatever the working directory is by then.
        let socket = std::path::absolute(&socket).unwrap_or(socket);
        let poll = bounded(poll.map_or_else(default_poll, Ok)?);
        let settings = Settings { socket, poll, bypass, reconnect_timeout, silence_timeout };
        ClientState::connect(settings).map(Client)
    }
}
