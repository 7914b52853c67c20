//! A program's connection to its node's daemon.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::limits::{MAX_DB_NAME, MAX_RECORD};
use ctdb_protocol::message::{self, Body};
use ctdb_protocol::persistent::{Ask, Change, MAX_TRANSACTION, PATIENCE, Wire};

use crate::session::{Attached, Session};
use crate::{Builder, Database, Error, Queue, Result, Transaction, bounded};

/// A connection to the daemon on this node, and the owner of locks and pieces.
///
/// Clones are the same client. It disconnects, and so gives up its pieces, when the last clone is
/// dropped along with its databases, queues and locked records.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Session>);

/// What a client has done in this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Operations that were carried out in shared memory. A lock and its release are two.
    pub bypass: u64,
    /// Operations that were sent to the daemon.
    pub socket: u64,
    /// How often the client has found its connection gone, and with it its locks and pieces.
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

    /// The default settings, to change before connecting.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Opens the database called `name`. Unless a persistent one has been created by that name, it
    /// is temporary, and starts out empty.
    ///
    /// A name has 1 to 255 bytes. Attaching to one again does not involve the daemon.
    ///
    /// ```no_run
    /// let sessions = libctdb::Client::connect()?.attach("sessions")?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn attach(&self, name: &str) -> Result<Database> {
        if !(1..=MAX_DB_NAME).contains(&name.len()) {
            let len = name.len();
            let why = format!("a database's name has 1 to {MAX_DB_NAME} bytes, and this has {len}");
            return Err(Error::Invalid(why));
        }
        let (id, Attached { name, is_persistent }) = self.0.attach(name)?;
        Ok(Database::new(self.clone(), id, name, is_persistent))
    }

    /// Creates a persistent database, and opens it. Only administrators may, and only they have
    /// rights on it at first.
    ///
    /// It fails with [`Error::Invalid`] if it exists, or if the name has been attached as temporary.
    pub fn create_persistent(&self, name: &str) -> Result<Database> {
        self.commit(DbId::of(name), Change::Create { name: name.into() })?;
        self.attach(name)
    }

    /// Commits on a database that is not attached. Like [`Self::admin`], it is for the tool.
    #[doc(hidden)]
    pub fn commit_to(&self, name: &str, transaction: &Transaction) -> Result<u64> {
        self.commit(DbId::of(name), Change::Write { steps: transaction.0.clone() })
    }

    fn commit(&self, db: DbId, change: Change) -> Result<u64> {
        match self.persistent(
            db,
            &Ask::Commit { change },
            PATIENCE + self.0.settings.silence_timeout,
        ) {
            Ok(Body::Reply(message::Reply::Stored(number))) => Ok(number.0),
            Ok(_) => Err(Error::unexpected_answer()),
            Err(Error::Timeout(why)) => Err(Error::OutcomeUnknown(why)),
            Err(error) => Err(error),
        }
    }

    /// Sends a request about persistent databases. Like [`Self::admin`], it is for the tool.
    #[doc(hidden)]
    pub fn persistent(&self, db: DbId, ask: &Ask, timeout: Duration) -> Result<Body> {
        let bytes = ask.to_bytes();
        if bytes.len() > MAX_TRANSACTION {
            let len = bytes.len();
            let why =
                format!("a transaction of {len} bytes is above the limit of {MAX_TRANSACTION}");
            return Err(Error::TooLarge(why));
        }
        let request = Body::Session(message::Session::Persistent(bytes));
        Ok(self.0.converse(db, &request, bounded(timeout))?.1)
    }

    /// Makes a queue, for operations that do not block. This call itself may have to reconnect.
    pub fn queue(&self) -> Result<Queue> {
        Queue::new(self.0.clone())
    }

    /// Sets the function that claims this client's pieces again after it has lost them.
    ///
    /// A client loses its locks and pieces when its daemon stops, or its node is excluded. The
    /// next call that needs the daemon finds that out, reconnects, and runs `callback` before it
    /// goes on. Other threads' calls wait meanwhile, so the callback must not need a mutex that is
    /// held around a call. It may use the library. Another client may have been quicker, so an
    /// append can be refused.
    ///
    /// Use the client that the callback is given: one that it captures would never be dropped.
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
        self.0.callback.store(Some(Arc::new(Box::new(callback))));
    }

    /// The number that marks this client's pieces: see [`Piece::owner`](crate::Piece::owner).
    /// It changes with each loss, and in the child of a fork.
    pub fn id(&self) -> Result<u64> {
        Ok(self.0.ready_link()?.client.0)
    }

    /// The counts so far. In the child of a fork they start from zero.
    pub fn stats(&self) -> Stats {
        let link = self.0.link.load();
        if link.connection.is_inherited() {
            return Stats::default();
        }
        Stats {
            bypass: link.counters.bypass.total(),
            socket: link.counters.socket.load(Ordering::Relaxed),
            losses: link.ordinal + u64::from(!link.connection.is_open()),
        }
    }

    /// Runs an administrative command. It is for the `ctdb` tool, and no part of the stable API.
    #[doc(hidden)]
    pub fn admin(&self, json: &[u8], timeout: Duration) -> Result<Vec<u8>> {
        if json.len() > MAX_RECORD {
            return Err(Error::TooLarge(format!("a command has at most {MAX_RECORD} bytes")));
        }
        let command = Body::Session(message::Session::Admin(Bytes::copy_from_slice(json)));
        match self.0.converse(DbId(0), &command, bounded(timeout))?.1 {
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
