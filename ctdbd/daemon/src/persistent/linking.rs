//! The connections between linked sites, which [`ctdb_replica::sites`] asks for.
//!
//! A caller first says in the clear which site it is and which it wants. The two names choose the
//! link's key, and are part of the handshake. A connection has one thread for each direction.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use ctdb_link::ClusterKey;
use ctdb_protocol::limits::MAX_MESSAGE;
use ctdb_protocol::persistent::Wire;
use ctdb_replica::linked::{Link, is_site_name};
use ctdb_replica::sites::report::SitesReport;
use ctdb_replica::sites::{SiteEvent, SiteMessage, SiteOutput};

use super::channel::{self, Channel, IO_TIMEOUT};
use super::job::Job;
use super::link_keys;

const PROLOGUE: &str = "CTDB site 1";
/// How long a chunk may take. A peer sends something every second.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);
/// The time between attempts to listen.
const LISTEN_RETRY: Duration = Duration::from_secs(1);
/// The most names of databases that wait for the event loop to create them.
const MAX_WANTED: usize = 128;
/// The most bytes that wait to be sent on one connection. A peer that waits for each answer before
/// it asks again stays far below.
const MAX_QUEUED: usize = 256 << 20;

/// The protocol's name, the caller's site, and the site that it wants.
type Hello = (String, (String, String));

/// The messages that wait for a connection's sending thread.
struct Queue {
    messages: Sender<(SiteMessage, usize)>,
    bytes: Arc<AtomicUsize>,
}

impl Queue {
    /// Returns a queue and its other end, which drops all that is left once the queue overflows.
    fn new() -> (Self, impl Iterator<Item = SiteMessage>) {
        let ((messages, waiting), bytes) = (mpsc::channel(), Arc::new(AtomicUsize::new(0)));
        let queue = Self { messages, bytes: bytes.clone() };
        let take = move |(message, size)| {
            (bytes.fetch_sub(size, Relaxed) <= MAX_QUEUED).then_some(message)
        };
        (queue, waiting.into_iter().map_while(take))
    }

    /// Returns false if the queue has overflowed.
    fn push(&self, message: SiteMessage) -> bool {
        let size = message.size();
        let fits = self.bytes.fetch_add(size, Relaxed) + size <= MAX_QUEUED;
        self.messages.send((message, size)).ok();
        fits
    }
}

/// What the replica's thread, the event loop and the connections' threads share.
pub struct SiteNetwork {
    listen_at: String,
    cluster_key: ClusterKey,
    jobs: Sender<Job>,
    /// This site's name and links, once it has had any.
    directory: Mutex<Option<(String, Vec<Link>)>>,
    /// The queue of each connection's sending thread.
    connections: Mutex<BTreeMap<u64, Queue>>,
    last_connection: AtomicU64,
    report: Mutex<SitesReport>,
    wanted: Mutex<Vec<String>>,
}

/// No holder of these locks waits for anything, or leaves its value half changed.
fn lock<V>(mutex: &Mutex<V>) -> MutexGuard<'_, V> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl SiteNetwork {
    /// Does nothing until the site has a link. From then on it listens at `listen_at`.
    pub fn new(listen_at: String, cluster_key: ClusterKey, jobs: Sender<Job>) -> Arc<Self> {
        let (directory, connections, last_connection, report, wanted) = Default::default();
        Arc::new(Self {
            listen_at,
            cluster_key,
            jobs,
            directory,
            connections,
            last_connection,
            report,
            wanted,
        })
    }

    /// The status as of the replica's last tick.
    pub fn report(&self) -> MutexGuard<'_, SitesReport> {
        lock(&self.report)
    }

    /// The databases that the replica wants created.
    pub fn take_wanted(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.wanted))
    }

    /// Does what the replica asks, without waiting.
    pub fn carry_out(self: &Arc<Self>, output: SiteOutput) {
        match output {
            SiteOutput::Listen { name, links } => {
                if lock(&self.directory).replace((name, links)).is_none()
                    && let Err(error) = self.spawn(Self::listen)
                {
                    self.tell(SiteEvent::Deaf(Some(error.to_string())));
                }
            }
            SiteOutput::Dial { name, link, address } => {
                let peer = link.peer.clone();
                let call = move |this: Arc<Self>| match this.dial(name, &link, &address) {
                    Ok(channel) => this.converse(channel, link, true),
                    Err(error) => {
                        let why = format!("{address}: {error}");
                        this.tell(SiteEvent::DialFailed { peer: link.peer, why });
                    }
                };
                if let Err(error) = self.spawn(call) {
                    self.tell(SiteEvent::DialFailed { peer, why: error.to_string() });
                }
            }
            SiteOutput::Send { connection, message } => {
                let mut connections = lock(&self.connections);
                if connections.get(&connection).is_some_and(|queue| !queue.push(message)) {
                    connections.remove(&connection);
                    let why = format!("over {} MiB wait to be sent to it", MAX_QUEUED >> 20);
                    self.tell(SiteEvent::Closed { connection, why });
                }
            }
            SiteOutput::Close { connection } => drop(lock(&self.connections).remove(&connection)),
            SiteOutput::Create { name } => {
                let mut wanted = lock(&self.wanted);
                if wanted.len() < MAX_WANTED && !wanted.contains(&name) {
                    wanted.push(name);
                }
            }
            SiteOutput::Report(report) => *self.report() = report,
        }
    }

    fn spawn(self: &Arc<Self>, run: impl FnOnce(Arc<Self>) + Send + 'static) -> io::Result<()> {
        let this = self.clone();
        thread::Builder::new().name("sites".into()).spawn(move || run(this)).map(drop)
    }

    fn tell(&self, event: SiteEvent) {
        self.jobs.send(Job::Site(event, None)).ok();
    }

    /// Like [`Self::tell`], but waits until the replica has taken the event, so that none pile up.
    fn hand_over(&self, event: SiteEvent) {
        let (taken, is_taken) = mpsc::channel();
        self.jobs.send(Job::Site(event, Some(taken))).ok();
        is_taken.recv().ok();
    }

    fn listen(self: Arc<Self>) {
        let mut has_failed = false;
        let listener = loop {
            let error = match TcpListener::bind(&self.listen_at) {
                Ok(listener) => break listener,
                Err(error) => error,
            };
            if !std::mem::replace(&mut has_failed, true) {
                let at = &self.listen_at;
                let why =
                    format!("it cannot listen at {at}: {error}; free that, or set `site_listen`");
                tracing::warn!("other sites cannot call this node, since {why}");
                self.tell(SiteEvent::Deaf(Some(why)));
            }
            thread::sleep(LISTEN_RETRY);
        };
        self.tell(SiteEvent::Deaf(None));
        channel::accept_all(&listener, "site", move |stream, from| self.answer(stream, from));
    }

    fn dial(&self, name: String, link: &Link, address: &str) -> io::Result<Channel> {
        let key = link_keys::unseal(&self.cluster_key, &link.key).map_err(io::Error::other)?;
        let mut stream = channel::connect(address)?;
        let hello = Hello::to_bytes(&(PROLOGUE.into(), (name, link.peer.clone())));
        channel::send_clear(&mut stream, &hello)?;
        let mut channel = Channel::open(stream, &key, &hello, true).map_err(|error| {
            io::Error::other(format!(
                "no handshake ({error}); check that each site lists the other, with the same key"
            ))
        })?;
        // This proves the key to the other end, which cannot tell a handshake from its replay.
        channel.sender.send(&0u8).map(|()| channel)
    }

    fn answer(&self, mut stream: TcpStream, from: SocketAddr) {
        let hello = channel::receive_clear(&mut stream).unwrap_or_default();
        let names = Hello::from_bytes(hello.clone()).ok().filter(|it| it.0 == PROLOGUE);
        let Some((_, (peer, wanted))) =
            names.filter(|it| is_site_name(&it.1.0) && is_site_name(&it.1.1))
        else {
            return tracing::debug!("the caller at {from} is no site");
        };
        let (name, link) = match &*lock(&self.directory) {
            Some((name, links)) => (name.clone(), links.iter().find(|it| it.peer == peer).cloned()),
            None => return,
        };
        let key = link.as_ref().map(|link| link_keys::unseal(&self.cluster_key, &link.key));
        let why = match link.zip(key) {
            _ if wanted != name => format!("it has called the site {wanted}, and this is {name}"),
            None => "this site has no link to it".into(),
            Some((_, Err(why))) => why.into(),
            Some((link, Ok(key))) => {
                let proven = Channel::open(stream, &key, &hello, false)
                    .and_then(|mut it| it.receiver.receive::<u8>(1, IO_TIMEOUT).map(|_| it));
                match proven {
                    Ok(channel) => return self.converse(channel, link, false),
                    Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                        "it does not have the link's key".into()
                    }
                    Err(error) => {
                        return tracing::debug!("the site {peer} at {from} has gone: {error}");
                    }
                }
            }
        };
        self.hand_over(SiteEvent::Refused { peer, from: from.ip().to_string(), why });
    }

    /// Carries messages both ways, until the connection fails or the replica closes it.
    fn converse(&self, Channel { mut sender, mut receiver }: Channel, link: Link, dialed: bool) {
        let (connection, (queue, mut outgoing)) =
            (self.last_connection.fetch_add(1, Relaxed), Queue::new());
        let sending = thread::Builder::new().name("site".into()).spawn(move || {
            let sent = (sender.set_timeout(SILENCE_TIMEOUT))
                .and_then(|()| outgoing.try_for_each(|message| sender.send(&message)));
            sender.shut_down(if sent.is_ok() { Shutdown::Write } else { Shutdown::Both });
        });
        lock(&self.connections).insert(connection, queue);
        let (peer, fingerprint) = (link.peer, link.key.fingerprint);
        self.hand_over(SiteEvent::Opened { connection, peer, fingerprint, dialed });
        let mut result = sending.map(drop);
        while result.is_ok() && lock(&self.connections).contains_key(&connection) {
            let message = receiver.receive(MAX_MESSAGE, SILENCE_TIMEOUT);
            result =
                message.map(|message| self.hand_over(SiteEvent::Received { connection, message }));
        }
        lock(&self.connections).remove(&connection);
        if let Err(error) = result {
            self.tell(SiteEvent::Closed { connection, why: error.to_string() });
        }
    }
}

#[cfg(test)]
mod tests {
    use ctdb_protocol::DbId;
    use ctdb_replica::linked::{Edit, Stamp, Update};

    use super::*;

    #[test]
    fn a_queue_overflows_only_by_what_waits_in_it_and_then_sends_no_more() {
        let edits = vec![Edit { value: Some(vec![0; 1 << 20].into()), ..Edit::default() }];
        let updates = vec![Update { stamp: Stamp::default(), edits }];
        let message = SiteMessage::Updates { db: DbId(0), updates, cost: 0, is_last: true };
        let (queue, mut outgoing) = Queue::new();
        assert!((0..1000).all(|_| queue.push(message.clone()) && outgoing.next().is_some()));
        assert_eq!((0..1000).take_while(|_| queue.push(message.clone())).count(), 255);
        assert!(outgoing.next().is_none());
    }
}
