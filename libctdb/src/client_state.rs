//! The part of a client that outlives its sessions, and opens a new one after a loss or a fork.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::thread::{self, ThreadId};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use ctdb_protocol::DbId;
use ctdb_protocol::message::{self, Body, Message};

use crate::error::{Error, NoAnswer, Result};
use crate::fork::ProcessTag;
use crate::patience::{self, Patience};
use crate::per_thread;
use crate::registry::Registry;
use crate::session::{Reconnect, Session};
use crate::settings::Settings;
use crate::sync::{CowMap, cow_insert, lock};
use crate::sys::{Instant, sleep};
use crate::transport::{Established, Handshake, Recipient};

/// The time between attempts to connect to a daemon that has gone.
pub const RECONNECT_INTERVAL: Duration = Duration::from_millis(20);

type RecoveryCallback = Box<dyn Fn(&Arc<ClientState>) + Send + Sync>;

/// What all clones of a [`Client`](crate::Client) share.
///
/// A fork may copy it at any moment, so nothing that the child needs is behind a lock.
pub struct ClientState {
    pub settings: Arc<Settings>,
    pub registry: Arc<Registry>,
    pub callback: ArcSwapOption<RecoveryCallback>,
    /// The newest session. It may have ended, or belong to the parent of a fork.
    pub session: ArcSwap<Session>,
    /// The attached databases. Each new session attaches to the temporary ones again.
    attached: CowMap<DbId, Attached>,
    reconnect_lock: ArcSwap<ReconnectLock>,
    handles: AtomicU64,
    is_closed: AtomicBool,
}

#[derive(Clone)]
pub struct Attached {
    pub name: Arc<str>,
    pub is_persistent: bool,
}

/// Lets one thread reconnect at a time. The child of a fork replaces it, since it may be held.
#[derive(Default)]
struct ReconnectLock {
    process: ProcessTag,
    progress: Mutex<Progress>,
}

/// How far a reconnection has come. Any thread may continue it.
#[derive(Default)]
struct Progress {
    /// A new connection that still waits for the daemon's welcome.
    handshake: Option<Handshake>,
    /// The thread that is running the recovery callback.
    callback_thread: Option<ThreadId>,
}

/// Why an attempt to reconnect gave no session.
pub enum ReconnectError {
    /// Another attempt may succeed.
    Transient(Error),
    /// This thread must not try again: it is inside the recovery callback, or the client is closed.
    Final(Error),
}

impl ClientState {
    /// Opens the first session. Unlike a reconnection, this fails at once if no daemon listens.
    pub fn connect(settings: Settings) -> Result<Arc<Self>> {
        let (path, timeout) = (&settings.socket, settings.silence_timeout);
        let mut patience = Patience::for_connecting(Instant::now(), timeout, RECONNECT_INTERVAL);
        let mut handshake = Handshake::start(path)?;
        let established = loop {
            match handshake.wait_for_welcome(path, patience.look_at - Instant::now())? {
                Some(welcome) => break handshake.finish(welcome)?,
                None if patience.is_over(Instant::now(), patience::Progress::default()) => {
                    return Err(Handshake::timed_out(path));
                }
                None => {}
            }
        };
        let (settings, registry) = (Arc::new(settings), Arc::<Registry>::default());
        Ok(Arc::<Self>::new_cyclic(|this| {
            let first = Session::new(established, this.clone(), settings.clone(), registry.clone());
            Self {
                settings,
                registry,
                callback: ArcSwapOption::empty(),
                session: ArcSwap::from_pointee(first),
                attached: ArcSwap::default(),
                reconnect_lock: ArcSwap::default(),
                handles: AtomicU64::new(0),
                is_closed: AtomicBool::new(false),
            }
        }))
    }

    /// The session to start a call on. If the newest one is not ready, this reconnects.
    #[inline(always)]
    pub fn ready_session(self: &Arc<Self>) -> Result<Guard<Arc<Session>>> {
        let session = self.session.load();
        if session.is_ready() { Ok(session) } else { self.reconnect().map(Guard::from_inner) }
    }

    /// Waits until there is an open session and the recovery callback has run.
    #[cold]
    fn reconnect(self: &Arc<Self>) -> Result<Arc<Session>> {
        use ReconnectError::{Final, Transient};
        let timeout = self.settings.reconnect_timeout;
        let mut patience = Patience::for_connecting(Instant::now(), timeout, RECONNECT_INTERVAL);
        loop {
            let next_try = Instant::now() + RECONNECT_INTERVAL;
            match self.try_reconnect(RECONNECT_INTERVAL) {
                Ok(session) => return Ok(session),
                Err(Transient(_))
                    if !patience.is_over(Instant::now(), patience::Progress::default()) =>
                {
                    sleep(next_try - Instant::now());
                }
                Err(Transient(error) | Final(error)) => return Err(error),
            }
        }
    }

    /// Makes one attempt to reconnect, and waits up to `timeout` for the daemon's welcome. With a
    /// zero timeout, only the recovery callback can block.
    pub fn try_reconnect(
        self: &Arc<Self>,
        timeout: Duration,
    ) -> Result<Arc<Session>, ReconnectError> {
        let transient = |why: &str| Err(ReconnectError::Transient(Error::Unavailable(why.into())));
        self.check_not_closed()?;
        let reconnect_lock = self.reconnect_lock();
        let mut progress = match reconnect_lock.progress.try_lock() {
            Ok(progress) => progress,
            Err(TryLockError::WouldBlock) if timeout.is_zero() => {
                return transient("another thread is reconnecting to ctdbd");
            }
            Err(_) => lock(&reconnect_lock.progress),
        };
        let old = self.session.load_full();
        match progress.callback_thread {
            Some(id) if id != thread::current().id() => {
                return transient("another thread is still in the recovery callback");
            }
            _ if old.connection.is_open() => return Ok(old),
            Some(_) => {
                let why = "the daemon went away again: the recovery callback will run once more";
                return Err(ReconnectError::Final(Error::Unavailable(why.into())));
            }
            None => {}
        }

        let established = self.continue_handshake(&mut progress, timeout);
        let mut session = self.new_session(established.map_err(ReconnectError::Transient)?);
        // The child of a fork has lost nothing, so it counts no loss and runs no callback.
        let lost = !old.connection.is_inherited();
        if lost {
            session.take_over_from(&old);
        }
        let session = Arc::new(session);
        self.session.store(session.clone());
        self.check_not_closed().inspect_err(|_| session.connection.close())?;
        if lost {
            self.run_callback(&reconnect_lock, progress, &session);
        }
        if !session.connection.is_open() {
            return transient(&NoAnswer::Disconnected.explain(&self.settings.socket));
        }
        Ok(session)
    }

    /// Ends the session, and lets no other start.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
        self.session.load().connection.close();
    }

    fn check_not_closed(&self) -> Result<(), ReconnectError> {
        match self.is_closed.load(Ordering::SeqCst) {
            true => Err(ReconnectError::Final(Error::Invalid("the client has been closed".into()))),
            false => Ok(()),
        }
    }

    /// Draws a number that tells one of the client's locks from all its others.
    pub fn new_handle(&self) -> u64 {
        self.handles.fetch_add(1, Ordering::Relaxed)
    }

    pub fn is_attached(&self, db: DbId) -> bool {
        self.attached.load().get(&db).is_some_and(|known| !known.is_persistent)
    }

    /// Makes a database known to the current daemon, and to that of every later session.
    pub fn attach(self: &Arc<Self>, name: &str) -> Result<(DbId, Attached)> {
        let db = DbId::of(name);
        if let Some(known) = self.attached.load().get(&db).filter(|known| *known.name == *name) {
            return Ok((db, known.clone()));
        }
        let (timeout, body) = (self.settings.silence_timeout, attach_message(db, name).body);
        let (session, answer) = self.request(db, &body, timeout)?;
        let is_persistent = match answer {
            Body::Session(message::Session::Attached) => false,
            Body::Session(message::Session::Persistent(_)) => true,
            _ => return Err(Error::unexpected_answer()),
        };
        let attached = Attached { name: name.into(), is_persistent };
        cow_insert(&self.attached, db, &attached);
        let newest = self.session.load();
        if is_persistent {
            newest.open_persistent(db);
        } else if !Arc::ptr_eq(&session, &newest) {
            // Another thread has reconnected, perhaps before the name was in `self.attached`.
            let _ = newest.connection.submit(attach_message(db, name), Recipient::Nobody);
        }
        Ok((db, attached))
    }

    /// Sends a request that is not an operation on a record, and waits for it. Returns the session
    /// that carried the request, and the answer.
    pub fn request(
        self: &Arc<Self>,
        db: DbId,
        body: &Body,
        timeout: Duration,
    ) -> Result<(Arc<Session>, Body)> {
        let idempotent = matches!(body, Body::Session(message::Session::Attach(_)));
        let deadline = Instant::now() + timeout;
        loop {
            let session = Guard::into_inner(self.ready_session()?);
            let message = Message::local(db, per_thread::ticket(), body.clone());
            let patience = Patience::new(Instant::now(), Duration::ZERO, timeout);
            let answer = (session.connection.submit(message, Recipient::Thread))
                .and_then(|reqid| session.connection.wait(reqid, self.settings.poll, patience));
            return match answer {
                Ok(Body::Reply(message::Reply::Error(failure))) => {
                    Err(Error::from_failure(&failure))
                }
                Ok(answer) => Ok((session, answer)),
                Err(NoAnswer::Overloaded) => Err(Error::overloaded()),
                Err(why @ NoAnswer::Disconnected) if !idempotent => {
                    Err(Error::OutcomeUnknown(why.explain(&self.settings.socket)))
                }
                Err(NoAnswer::Disconnected | NoAnswer::Unsent) if Instant::now() < deadline => {
                    continue;
                }
                Err(NoAnswer::TimedOut) if !idempotent => {
                    Err(Error::Timeout(format!("the daemon did not answer in {timeout:?}")))
                }
                Err(why) => Err(Error::Unavailable(why.explain(&self.settings.socket))),
            };
        }
    }

    /// This process's own lock. The first caller after a fork makes it.
    fn reconnect_lock(&self) -> Arc<ReconnectLock> {
        let current = self.reconnect_lock.load_full();
        if current.process.is_current() {
            return current;
        }
        self.reconnect_lock.compare_and_swap(&current, Arc::default());
        self.reconnect_lock.load_full()
    }

    /// Starts or resumes a handshake. One that times out stays in `progress` for the next attempt.
    fn continue_handshake(&self, progress: &mut Progress, wait: Duration) -> Result<Established> {
        let path = &self.settings.socket;
        let mut handshake = progress.handshake.take().map_or_else(|| Handshake::start(path), Ok)?;
        let Some(welcome) = handshake.wait_for_welcome(path, wait)? else {
            progress.handshake = Some(handshake);
            return Err(Handshake::timed_out(path));
        };
        handshake.finish(welcome)
    }

    /// Makes a session of a new connection, and attaches it to the client's temporary databases.
    fn new_session(self: &Arc<Self>, mut established: Established) -> Session {
        let attached = self.attached.load();
        let temporary = || attached.iter().filter(|(_, it)| !it.is_persistent);
        // If a name has become persistent, its old handles would still use the temporary store.
        // Only the daemon can redirect them, so such a session does without that bypass.
        if temporary().any(|(db, _)| established.welcome.persistent.contains(db)) {
            established.welcome.ltdb.clear();
        }
        let (settings, registry) = (self.settings.clone(), self.registry.clone());
        let session = Session::new(established, Arc::<Self>::downgrade(self), settings, registry);
        for (&db, Attached { name, .. }) in temporary() {
            let _ = session.connection.submit(attach_message(db, name), Recipient::Nobody);
        }
        session.connection.flush();
        session
    }

    /// Runs the recovery callback while only this thread may use `session`, and then makes the
    /// session ready.
    fn run_callback(
        self: &Arc<Self>,
        reconnect_lock: &ReconnectLock,
        mut progress: MutexGuard<'_, Progress>,
        session: &Session,
    ) {
        /// Lets the other threads go on, even if the callback panics.
        struct Finish<'a>(&'a ReconnectLock, &'a Session);
        impl Drop for Finish<'_> {
            fn drop(&mut self) {
                self.1.set_ready();
                lock(&self.0.progress).callback_thread = None;
            }
        }

        let Some(callback) = self.callback.load_full() else { return session.set_ready() };
        progress.callback_thread = Some(thread::current().id());
        drop(progress);
        let _finish = Finish(reconnect_lock, session);
        callback(self);
    }
}

impl Reconnect for ClientState {
    fn replace_session(self: Arc<Self>) {
        let _ = self.reconnect();
    }
}

fn attach_message(db: DbId, name: &str) -> Message {
    Message::local(db, per_thread::ticket(), Body::Session(message::Session::Attach(name.into())))
}
