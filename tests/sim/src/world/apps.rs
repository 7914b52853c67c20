//! Applications on the real library, which count, publish, subscribe and watch.

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_sim_library::{
    Client, Database, Delivery, Error, Event, Operation, Outcome, Process, Queue, Subscription,
    WatchEvent, Watcher,
};
use ltdb::MemoryStore;

use super::cluster::Cluster;
use super::event::{self, App, ClientEvent, DaemonId, Input, SOCKET_LATENCY};
use super::ledger::{Call, Ended, Kind, Ledger, key_of, sum_in};
use super::setup::node_id;

#[derive(Default)]
pub struct Apps {
    all: Vec<Running>,
    pub ledger: Ledger,
}

struct Running {
    daemon: DaemonId,
    process: Process,
    /// `None` once the application has ended.
    program: Option<Box<Program>>,
    /// The counters as its watcher has reported them, and when the watcher last began to list.
    copy: BTreeMap<Vec<u8>, i64>,
    listing_since: Duration,
}

struct Program {
    db: Database,
    queue: Queue,
    subscription: Subscription,
    watcher: Option<Watcher>,
}

impl Apps {
    /// Starts an application, which subscribes at once, and `watches` all counters if told to.
    pub fn start(&mut self, cluster: &mut Cluster, node: usize, watches: bool) -> App {
        let app = App(self.all.len());
        let mut process = Process::new(app.client(node_id(node)));
        process.now = cluster.now();
        let program = process.run(|| {
            let builder = Client::builder().socket("/simulated").poll(Duration::ZERO);
            let client = builder.reconnect_timeout(Duration::ZERO).connect()?;
            let (db, queue) = (client.attach("counters")?, client.queue()?);
            let watcher = watches.then(|| db.watch_prefix(b"n")).transpose()?;
            let subscription = client.start_subscribing("news")?;
            Ok::<_, Error>(Box::new(Program { db, queue, subscription, watcher }))
        });
        let (daemon, listing_since) = (cluster.daemon_on(node), cluster.now());
        let (program, copy) = (Some(program.expect("the socket is simulated")), BTreeMap::new());
        self.all.push(Running { daemon, process, program, copy, listing_since });
        self.run(cluster, app, |_| ());
        app
    }

    pub fn all(&self) -> impl Iterator<Item = App> + use<> {
        (0..self.all.len()).map(App)
    }

    pub fn is_alive(&self, app: App) -> bool {
        self.all[app.0].program.is_some()
    }

    /// Starts a call, and returns its number in the ledger.
    pub fn call(&mut self, cluster: &mut Cluster, app: App, kind: Kind) -> usize {
        let number = self.ledger.calls.len();
        let daemon = self.all[app.0].daemon;
        cluster.advance(cluster.now(), Some(cluster.daemon(daemon).node));
        tracing::debug!("{app:?} begins call {number}: {kind:?}");
        self.ledger.calls.push(Call { app, daemon, kind, start: cluster.now(), end: None });
        self.run(cluster, app, |Program { db, queue, .. }| {
            let (key, operation) = match kind {
                Kind::Publish => {
                    return queue.publish(number as u64, "news", &number.to_be_bytes()).unwrap();
                }
                Kind::Increment { counter, digit } => {
                    (counter, Operation::Increment(1 << (2 * digit)))
                }
                Kind::Fetch(counter) => (counter, Operation::Fetch),
                Kind::Delete(counter) => (counter, Operation::Delete),
            };
            queue.submit(number as u64, db, &key_of(key), operation).unwrap();
        });
        number
    }

    pub fn end(&mut self, cluster: &mut Cluster, app: App) {
        let Running { daemon, process, program, .. } = &mut self.all[app.0];
        if program.take().is_some() {
            tracing::debug!("{app:?} ends");
            let disconnect = Input::Disconnect(process.client);
            cluster.plan(SOCKET_LATENCY, event::Event::Input(*daemon, disconnect));
        }
    }

    /// Takes an event, and returns it if it is for other clients too.
    pub fn handle(&mut self, cluster: &mut Cluster, event: ClientEvent) -> Option<ClientEvent> {
        match event {
            ClientEvent::Hangup(daemon) => {
                let ended =
                    Vec::from_iter(self.all().filter(|app| self.all[app.0].daemon == daemon));
                ended.into_iter().for_each(|app| self.end(cluster, app));
                return Some(event);
            }
            ClientEvent::Reply(client, message) => {
                let Some(app) = App::of(client) else {
                    return Some(ClientEvent::Reply(client, message));
                };
                self.all[app.0].process.unread.push_back(message);
                self.run(cluster, app, |_| ());
            }
            _ => return Some(event),
        }
        None
    }

    /// Whether every live application has all its answers, and every message that it is owed.
    pub fn are_served(&self, cluster: &Cluster) -> bool {
        let is_open = |call: &Call| call.end.is_none() && self.is_alive(call.app);
        let is_owed =
            |(call, to): (&Call, App)| cluster.is_running(call.daemon) && self.is_alive(to);
        !self.ledger.calls.iter().any(is_open) && !self.ledger.undelivered().any(is_owed)
    }

    /// Whether every live watcher has these `counters`.
    pub fn have_seen(&self, counters: &BTreeMap<Vec<u8>, i64>) -> bool {
        let watches = |it: &&Running| it.program.as_ref().is_some_and(|it| it.watcher.is_some());
        self.all.iter().filter(watches).all(|it| it.copy == *counters)
    }

    /// Lets a program make `calls` and take its events, and passes on what its library sends.
    fn run(&mut self, cluster: &mut Cluster, app: App, calls: impl FnOnce(&mut Program)) {
        let (Running { daemon, process, program, copy, listing_since }, ledger) =
            (&mut self.all[app.0], &mut self.ledger);
        let (Some(program), now) = (program, cluster.now()) else { return };
        let time = cluster.time(cluster.daemon(*daemon).node);
        let store: &mut MemoryStore = cluster.daemon_mut(*daemon).core.store_mut();
        (process.now, process.reads) = (now, Some((store.view, time)));
        std::mem::swap(store, &mut process.store);
        process.run(|| {
            calls(program);
            while let Some(Event::Completed(number, result)) = program.queue.poll() {
                tracing::debug!("{app:?} ends call {number}: {result:?}");
                let ended = match result {
                    Ok(Outcome::Sum(sum)) => Ended::Sum(sum),
                    Ok(Outcome::Record(record)) => Ended::Sum(sum_in(&record)),
                    Ok(_) => Ended::Done,
                    Err(Error::OutcomeUnknown(_)) => Ended::Unknown,
                    Err(Error::NoSpace(_) | Error::Unavailable(_)) => Ended::Refused,
                    Err(error) => panic!("call {number} of {app:?} got {error:?}"),
                };
                ledger.calls[number as usize].end = Some((now, ended));
            }
            while let Ok(Some(delivery)) = program.subscription.wait(Duration::ZERO) {
                let Delivery::Message { message, .. } = delivery else {
                    panic!("{app:?} got {delivery:?}")
                };
                ledger.receive(app, usize::from_be_bytes(message.try_into().expect("it is whole")));
            }
            if program.subscription.is_confirmed() {
                ledger.subscribed.entry(app).or_insert(now);
            }
            while let Some(Ok(Some(event))) =
                program.watcher.as_mut().map(|it| it.wait(Duration::ZERO))
            {
                tracing::debug!("{app:?} sees {event:?}");
                match event {
                    WatchEvent::Changed { key, record: it, .. } if it.exists() => {
                        _ = copy.insert(key, sum_in(&it))
                    }
                    WatchEvent::Changed { key, .. } => _ = copy.remove(&key),
                    WatchEvent::FellBehind => (*copy, *listing_since) = (BTreeMap::new(), now),
                    _ => ledger.listings.push((*listing_since, copy.clone())),
                }
            }
        });
        std::mem::swap(store, &mut process.store);
        for message in process.sent.drain(..) {
            let request = Input::Request(process.client, message);
            cluster.plan(SOCKET_LATENCY, event::Event::Input(*daemon, request));
        }
    }
}
