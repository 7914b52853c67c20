//! What outlives a connection, and how a client gets a new one after a loss or a fork.

use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use ctdb_protocol::message::{self, Body, Message};
use ctdb_protocol::{DbId, FastMap};

use crate::builder::Settings;
use crate::condition::Registry;
use crate::fork::Origin;
use crate::link::Link;
use crate::transport::{Greeted, Handshake, NoAnswer, Recipient};
use crate::{Client, Error, Result, lock, per_thread, task};

/// How long to leave a missing daemon alone between attempts to connect.
pub(crate) const RETRY_EVERY: Duration = Duration::from_millis(20);

pub(crate) type Callback = Box<dyn Fn(&Client) + Send + Sync>;

/// A fork may copy this at any moment, so nothing in it is behind a lock that the child would need.
pub(crate) struct Session {
    pub settings: Arc<Settings>,
    pub conditions: Arc<Registry>,
    pub callback: ArcSwapOption<Callback>,
    /// The newest link, which may have ended or be a parent's.
    pub link: ArcSwap<Link>,
    attached: ArcSwap<FastMap<DbId, Attached>>,
    dialler: ArcSwap<Dialler>,
}

#[derive(Clone)]
pub(crate) struct Attached {
    pub name: Arc<str>,
    pub is_persistent: bool,
}

/// Lets one of a process's threads reconnect at a time.
struct Dialler {
    origin: Origin,
    state: Mutex<Dialling>,
}

#[derive(Default)]
struct Dialling {
    handshake: Option<Handshake>,
    /// The thread that is in the recovery callback.
    reclaimer: Option<ThreadId>,
}

/// Why there is no link.
pub(crate) enum Delay {
    /// Trying again may help.
    Retry(Error),
    Final(Error),
}

impl Session {
    pub fn open(settings: Settings) -> Result<Arc<Self>> {
        let (path, deadline) = (&settings.socket, Instant::now() + settings.silence_timeout);
        let mut handshake = Handshake::start(path)?;
        let greeted = loop {
            match handshake.welcome(path, deadline - Instant::now())? {
                Some(welcome) => break handshake.finish(welcome)?,
                None if Instant::now() >= deadline => return Err(Handshake::silence(path)),
                None => {}
            }
        };
        let (settings, conditions) = (Arc::new(settings), Arc::<Registry>::default());
        Ok(Arc::new_cyclic(|session| {
            let link = Link::new(greeted, session.clone(), settings.clone(), conditions.clone());
            Self {
                settings,
                conditions,
                callback: ArcSwapOption::empty(),
                link: ArcSwap::from_pointee(link),
                attached: ArcSwap::default(),
                dialler: ArcSwap::new(Dialler::new()),
            }
        }))
    }

    /// The link for a call, after reconnecting if need be.
    #[inline(always)]
    pub fn ready_link(self: &Arc<Self>) -> Result<Guard<Arc<Link>>> {
        let link = self.link.load();
        if link.is_ready() { Ok(link) } else { self.reconnect().map(Guard::from_inner) }
    }

    /// Waits until there is a link, and the recovery callback has run.
    #[cold]
    pub fn reconnect(self: &Arc<Self>) -> Result<Arc<Link>> {
        let deadline = Instant::now() + self.settings.reconnect_timeout;
        loop {
            let next_try = Instant::now() + RETRY_EVERY;
            match self.try_reconnect(RETRY_EVERY) {
                Ok(link) => return Ok(link),
                Err(Delay::Retry(_)) if Instant::now() < deadline => {
                    thread::sleep(next_try - Instant::now());
                }
                Err(Delay::Retry(error) | Delay::Final(error)) => return Err(error),
            }
        }
    }

    /// Takes a reconnection as far as it goes in `patience`, the recovery callback aside.
    pub fn try_reconnect(self: &Arc<Self>, patience: Duration) -> Result<Arc<Link>, Delay> {
        let unavailable = |why: &str| Error::Unavailable(why.into());
        let dialler = self.dialler();
        let mut dialling = match dialler.state.try_lock() {
            Ok(dialling) => dialling,
            Err(TryLockError::WouldBlock) if patience.is_zero() => {
                return Err(Delay::Retry(unavailable("another thread is reconnecting to ctdbd")));
            }
            Err(_) => lock(&dialler.state),
        };
        let old = self.link.load_full();
        match (dialling.reclaimer.map(|id| id == thread::current().id()), old.connection.is_open())
        {
            (None | Some(true), true) => return Ok(old),
            (Some(true), false) => {
                let why = "the daemon went away again: the recovery callback will run once more";
                return Err(Delay::Final(unavailable(why)));
            }
            (Some(false), _) => {
                let why = "another thread is still in the recovery callback";
                return Err(Delay::Retry(unavailable(why)));
            }
            (None, false) => {}
        }

        let mut greeted = self.dial(&mut dialling, patience).map_err(Delay::Retry)?;
        let attached = self.attached.load();
        let temporary = || attached.iter().filter(|(_, it)| !it.is_persistent);
        // A name has become persistent. Only the daemon can take old handles to the right place.
        if temporary().any(|(db, _)| greeted.welcome.persistent.contains(db)) {
            greeted.welcome.ltdb.clear();
        }
        let (settings, conditions) = (self.settings.clone(), self.conditions.clone());
        let mut link = Link::new(greeted, Arc::downgrade(self), settings, conditions);
        for (&db, Attached { name, .. }) in temporary() {
            let _ = link.connection.submit(attach_message(db, name), Recipient::Nobody);
        }
        link.connection.flush();
        let lost = !old.connection.is_inherited();
        if lost {
            link.succeed(&old);
        }
        let link = Arc::new(link);
        self.link.store(link.clone());
        if lost {
            self.reclaim(&dialler, dialling, &link);
        }
        if !link.connection.is_open() {
            return Err(Delay::Retry(unavailable(&task::explain(&link, NoAnswer::Cut))));
        }
        Ok(link)
    }

    /// Makes a database known to this daemon, and to every later one.
    pub fn attach(self: &Arc<Self>, name: &str) -> Result<(DbId, Attached)> {
        let db = DbId::of(name);
        if let Some(known) = self.attached.load().get(&db).filter(|known| *known.name == *name) {
            return Ok((db, known.clone()));
        }
        let name = Arc::<str>::from(name);
        let (timeout, body) = (self.settings.silence_timeout, attach_message(db, &name).body);
        let (link, answer) = self.converse(db, &body, timeout)?;
        let is_persistent = match answer {
            Body::Session(message::Session::Attached) => false,
            Body::Session(message::Session::Persistent(_)) => true,
            _ => return Err(Error::unexpected_answer()),
        };
        let attached = Attached { name: name.clone(), is_persistent };
        self.attached.rcu(|old| {
            let mut new = FastMap::clone(old);
            new.insert(db, attached.clone());
            new
        });
        // Another thread may have reconnected before the name was on the list.
        let newest = self.link.load();
        if is_persistent {
            newest.open_copy(db);
        } else if !Arc::ptr_eq(&link, &newest) {
            let _ = newest.connection.submit(attach_message(db, &name), Recipient::Nobody);
        }
        Ok((db, attached))
    }

    /// Exchanges a message that is about no record, and says which link carried it.
    pub fn converse(
        self: &Arc<Self>,
        db: DbId,
        body: &Body,
        timeout: Duration,
    ) -> Result<(Arc<Link>, Body)> {
        let repeatable = matches!(body, Body::Session(message::Session::Attach(_)));
        let deadline = Instant::now() + timeout;
        loop {
            let link = Guard::into_inner(self.ready_link()?);
            let message = Message::local(db, per_thread::ticket(), body.clone());
            let answer = (link.connection.submit(message, Recipient::Thread))
                .and_then(|reqid| link.connection.wait(reqid, self.settings.poll, deadline));
            return match answer {
                Ok(Body::Reply(message::Reply::Error(failure))) => {
                    Err(Error::from_failure(&failure))
                }
                Ok(answer) => Ok((link, answer)),
                Err(NoAnswer::Full) => Err(task::overloaded()),
                Err(why @ NoAnswer::Cut) if !repeatable => {
                    Err(Error::OutcomeUnknown(task::explain(&link, why)))
                }
                Err(NoAnswer::Cut | NoAnswer::Unsent) if Instant::now() < deadline => continue,
                Err(NoAnswer::Silent) if !repeatable => {
                    Err(Error::Timeout(format!("the daemon did not answer in {timeout:?}")))
                }
                Err(why) => Err(Error::Unavailable(task::explain(&link, why))),
            };
        }
    }

    fn dialler(&self) -> Arc<Dialler> {
        let dialler = self.dialler.load_full();
        if dialler.origin.is_here() {
            return dialler;
        }
        self.dialler.compare_and_swap(&dialler, Dialler::new());
        self.dialler.load_full()
    }

    fn dial(&self, dialling: &mut Dialling, patience: Duration) -> Result<Greeted> {
        let path = &self.settings.socket;
        let mut handshake = dialling.handshake.take().map_or_else(|| Handshake::start(path), Ok)?;
        match handshake.welcome(path, patience)? {
            Some(welcome) => handshake.finish(welcome),
            None => {
                dialling.handshake = Some(handshake);
                Err(Handshake::silence(path))
            }
        }
    }

    /// Runs the recovery callback, with `link` open to this thread alone.
    fn reclaim(
        self: &Arc<Self>,
        dialler: &Dialler,
        mut dialling: MutexGuard<'_, Dialling>,
        link: &Link,
    ) {
        /// Lets the other threads go on, even if the callback panics.
        struct Finish<'a>(&'a Dialler, &'a Link);
        impl Drop for Finish<'_> {
            fn drop(&mut self) {
                self.1.set_ready();
                lock(&self.0.state).reclaimer = None;
            }
        }

        let Some(callback) = self.callback.load_full() else { return link.set_ready() };
        dialling.reclaimer = Some(thread::current().id());
        drop(dialling);
        let _finish = Finish(dialler, link);
        callback(&Client(self.clone()));
    }
}

impl Dialler {
    fn new() -> Arc<Self> {
        Arc::new(Self { origin: Origin::here(), state: Mutex::default() })
    }
}

fn attach_message(db: DbId, name: &str) -> Message {
    Message::local(db, per_thread::ticket(), Body::Session(message::Session::Attach(name.into())))
}
