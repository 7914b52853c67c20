//! The sites, and the connections between them, which keep their order and may stall or break.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use ctdb_protocol::message::{Body, Failure, Reply, Session, Status};
use ctdb_protocol::persistent::{Change, PersistentReply, PersistentRequest, Wire};
use ctdb_protocol::{DbId, Time};
use ctdb_replica::linked::{Control, Link, Loser, SITES, SealedKey};
use ctdb_replica::report::SweepReport;
use ctdb_replica::sites::report::SitesReport;
use ctdb_replica::sites::{SiteEvent, SiteMessage, SiteOutput, SiteRequest};
use fastrand::Rng;

use super::site::{Input, Site};
use crate::persistent::run::NAME;
use crate::{ms, pick, secs, up_to};

/// How far the time moves at once.
pub const STEP: Duration = ms(25);

/// A site and one of its nodes.
pub type Place = (usize, usize);

pub struct World {
    pub now: Time,
    pub random: Rng,
    pub sites: Vec<Site>,
    /// The pairs of sites, the lower first, between which nothing gets through.
    pub cuts: BTreeSet<(usize, usize)>,
    /// The longest that a message takes.
    pub delay: Duration,
    /// Whether some messages have a byte changed, as if their sender were faulty.
    pub garbles: bool,
    pub traffic: Traffic,
    connections: BTreeMap<u64, Connection>,
    /// Counts connections and requests.
    serial: u32,
}

/// What has gone between the sites.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// The bytes of all messages but heartbeats.
    pub bytes: usize,
    /// The messages that are neither heartbeats nor part of a comparison.
    pub messages: usize,
    pub commits: usize,
    pub catch_ups: usize,
    pub states: usize,
}

struct Connection {
    ends: [Place; 2],
    /// What is on its way to each end, and when it arrives.
    queues: [VecDeque<(Time, SiteEvent)>; 2],
    is_closed: bool,
}

pub fn pair(a: usize, b: usize) -> (usize, usize) {
    (a.min(b), a.max(b))
}

impl World {
    /// Starts the sites, links them by `edges`, and waits until all have the database.
    pub fn new(mut random: Rng, mut sites: Vec<Site>, edges: &[(usize, usize)]) -> Self {
        sites.iter_mut().for_each(|site| site.start(0..site.nodes.len(), Time::ZERO, &mut random));
        let (cuts, garbles, traffic, connections) = Default::default();
        let (now, delay, serial) = (Time::ZERO, ms(50), 0);
        let mut world =
            Self { now, random, sites, cuts, delay, garbles, traffic, connections, serial };
        world.wait("the sites do not start", |it| it.places().all(|place| it.serves(place)));
        edges.iter().for_each(|&(a, b)| world.link(a, b));
        world.create(0, NAME);
        world
    }

    /// Creates a linked database at one site, and waits until all have it.
    pub fn create(&mut self, site: usize, name: &str) -> DbId {
        let db = DbId::of(name);
        self.control(site, Control::Declare { name: name.into() });
        let has_it = |site: &Site| site.nodes[0].disk.0.borrow().tables.contains_key(&db);
        self.wait("the database does not spread", |it| it.sites.iter().all(has_it));
        db
    }

    pub fn places(&self) -> impl Iterator<Item = Place> + use<> {
        let counts = Vec::from_iter(self.sites.iter().map(|site| site.nodes.len()));
        counts
            .into_iter()
            .enumerate()
            .flat_map(|(site, count)| (0..count).map(move |it| (site, it)))
    }

    pub fn serves(&self, (site, node): Place) -> bool {
        self.sites[site].serves(node)
    }

    pub fn link(&mut self, a: usize, b: usize) {
        self.new_link(a, b).into_iter().for_each(|(site, control)| self.control(site, control));
    }

    /// What each of two sites must be told, for a link with a new key.
    pub fn new_link(&mut self, a: usize, b: usize) -> [(usize, Control); 2] {
        let fingerprint = self.random.u64(..);
        [(a, b), (b, a)].map(|(site, other)| {
            let addresses = (0..self.sites[other].nodes.len()).map(|it| format!("{other}:{it}"));
            let key = SealedKey { fingerprint, ..SealedKey::default() };
            let link = Link {
                peer: other.to_string(),
                addresses: addresses.collect(),
                key,
                databases: None,
            };
            (site, Control::Link { name: site.to_string(), link })
        })
    }

    /// Sends a client's request, and returns its REQID.
    pub fn ask(&mut self, (site, node): Place, db: DbId, request: PersistentRequest) -> u32 {
        self.serial += 1;
        self.sites[site].ask(node, self.serial, db, request);
        self.serial
    }

    /// Sends a request to a site's first node, and waits for the reply.
    pub fn call(
        &mut self,
        site: usize,
        db: DbId,
        request: PersistentRequest,
    ) -> Result<Body, Failure> {
        let reqid = self.ask((site, 0), db, request);
        self.wait("a request gets no reply", |it| it.sites[site].replies.contains_key(&reqid));
        match self.sites[site].replies.remove(&reqid).unwrap() {
            Body::Reply(Reply::Error(failure)) => Err(failure),
            body => Ok(body),
        }
    }

    pub fn inquire(
        &mut self,
        site: usize,
        db: DbId,
        request: PersistentRequest,
    ) -> PersistentReply {
        let Ok(Body::Session(Session::Persistent(bytes))) = self.call(site, db, request) else {
            panic!("site {site} does not answer");
        };
        PersistentReply::from_bytes(bytes).unwrap()
    }

    /// Changes what is linked. Like the tool, it asks again while the members are changing.
    pub fn control(&mut self, site: usize, control: Control) {
        let (request, deadline) = (SiteRequest::Control { control }.wrap(), self.now + secs(30));
        while let Err(failure) = self.call(site, SITES, request.clone()) {
            assert!(failure.status == Status::UNAVAILABLE && self.now < deadline, "{failure:?}");
        }
    }

    pub fn status(&mut self, site: usize) -> SitesReport {
        let PersistentReply::Report { json } = self.inquire(site, SITES, PersistentRequest::Status)
        else {
            panic!("that is no status");
        };
        serde_json::from_slice(&json).unwrap()
    }

    /// Has each node of a site check its copy.
    pub fn assert_sound(&mut self, site: usize) {
        let verify = PersistentRequest::Commit { change: Change::Verify };
        let PersistentReply::Report { json } = self.inquire(site, DbId(0), verify) else {
            panic!("that is no sweep");
        };
        let sweep: SweepReport = serde_json::from_slice(&json).unwrap();
        assert!(sweep.copies.iter().all(|it| it.damage.is_none()), "site {site}: {sweep:?}");
    }

    pub fn losers(&mut self, site: usize, db: DbId) -> Vec<Loser> {
        let mut losers = Vec::<(u64, Loser)>::new();
        loop {
            let first = losers.last().map_or(0, |it| it.0 + 1);
            match self.inquire(site, SITES, SiteRequest::Losers { db, first }.wrap()) {
                PersistentReply::Part { last: false, bytes } => {
                    losers.extend(Vec::from_bytes(bytes).unwrap())
                }
                _ => return losers.into_iter().map(|it| it.1).collect(),
            }
        }
    }

    pub fn crash(&mut self, place @ (site, node): Place) {
        self.sites[site].crash(node, &mut self.random);
        let ids = self.connections.iter().filter(|it| it.1.ends.contains(&place)).map(|it| *it.0);
        Vec::from_iter(ids).into_iter().for_each(|connection| self.break_connection(connection));
    }

    /// Ends every fault.
    pub fn heal(&mut self) {
        self.cuts.clear();
        for site in &mut self.sites {
            site.start(0..site.nodes.len(), self.now, &mut self.random);
        }
    }

    /// Loses what is under way, and tells both ends.
    fn break_connection(&mut self, connection: u64) {
        let Connection { ends, queues, .. } = self.connections.remove(&connection).unwrap();
        for ((site, node), mut queue) in ends.into_iter().zip(queues) {
            let why = "it has broken".into();
            let event = match queue.pop_front() {
                Some((_, SiteEvent::Opened { peer, dialed: true, .. })) => {
                    SiteEvent::DialFailed { peer, why }
                }
                _ => SiteEvent::Closed { connection, why },
            };
            self.sites[site].send(node, Input::Site(event));
        }
    }

    #[track_caller]
    pub fn wait(&mut self, failure: &str, is_done: impl Fn(&Self) -> bool) {
        let deadline = self.now + secs(30);
        while !is_done(self) {
            assert!(self.now < deadline, "{failure}");
            self.step();
        }
    }

    #[cfg(test)]
    pub fn pass(&mut self, span: Duration) {
        (0..span.as_millis() / STEP.as_millis()).for_each(|_| self.step());
    }

    /// Gives a site's first node a message, as if its only peer had sent it.
    #[cfg(test)]
    pub fn inject(&mut self, site: usize, message: SiteMessage) {
        let open =
            self.connections.iter().find(|it| !it.1.is_closed && it.1.ends.contains(&(site, 0)));
        let connection = *open.expect("the site has a connection").0;
        self.sites[site].send(0, Input::Site(SiteEvent::Received { connection, message }));
    }

    /// Moves the time on. The nodes of a site take turns at random, and may not get to finish.
    pub fn step(&mut self) {
        self.now += STEP;
        self.deliver();
        for site in 0..self.sites.len() {
            let count = self.sites[site].nodes.len();
            for _ in 0..self.random.usize(2..24) * count {
                let first = self.random.usize(..count);
                let mut nodes = (first..first + count).map(|it| it % count);
                let Some(node) = nodes.find(|&it| self.sites[site].is_due(it, self.now)) else {
                    break;
                };
                for output in self.sites[site].step(node, self.now, &mut self.random) {
                    self.carry_out((site, node), output);
                }
            }
        }
    }

    fn deliver(&mut self) {
        let mut broken = Vec::new();
        for (&id, Connection { ends, queues, is_closed }) in &mut self.connections {
            if self.cuts.contains(&pair(ends[0].0, ends[1].0)) {
                broken.extend((self.random.u8(..40) == 0).then_some(id));
                continue;
            }
            for (&(site, node), queue) in ends.iter().zip(queues.iter_mut()) {
                while queue.front().is_some_and(|it| it.0 <= self.now) {
                    self.sites[site].send(node, Input::Site(queue.pop_front().unwrap().1));
                }
            }
            broken.extend((*is_closed && queues.iter().all(VecDeque::is_empty)).then_some(id));
        }
        broken.into_iter().for_each(|connection| self.break_connection(connection));
    }

    fn carry_out(&mut self, from: Place, output: SiteOutput) {
        let arrival = self.now + up_to(&mut self.random, self.delay);
        match output {
            SiteOutput::Dial { name, link, address } => {
                let (site, node) = address.split_once(':').unwrap();
                let to: Place = (site.parse().unwrap(), node.parse().unwrap());
                let fingerprint = link.key.fingerprint;
                let knows = |it: &Link| it.peer == name && it.key.fingerprint == fingerprint;
                if !self.sites[to.0].nodes[to.1].links.iter().any(knows) {
                    let event =
                        SiteEvent::DialFailed { peer: link.peer, why: "it was refused".into() };
                    return self.sites[from.0].send(from.1, Input::Site(event));
                }
                self.serial += 1;
                let connection = self.serial.into();
                let queues = [(link.peer, true), (name, false)].map(|(peer, dialed)| {
                    VecDeque::from([(
                        arrival,
                        SiteEvent::Opened { connection, peer, fingerprint, dialed },
                    )])
                });
                self.connections
                    .insert(connection, Connection { ends: [from, to], queues, is_closed: false });
            }
            SiteOutput::Send { connection, message } => {
                let Some(open) = self.connections.get_mut(&connection) else { return };
                let mut bytes = Vec::from(message.to_bytes());
                self.traffic.count(&message, bytes.len());
                if self.garbles && self.random.u8(..8) == 0 {
                    let (at, any) = (self.random.usize(..bytes.len()), self.random.u8(..));
                    bytes[at] = pick(&mut self.random, &[0, u8::MAX, any]);
                }
                let event = match Wire::from_bytes(bytes.into()) {
                    Ok(message) => SiteEvent::Received { connection, message },
                    Err(error) => {
                        assert!(self.garbles, "{message:?} cannot be read: {error}");
                        SiteEvent::Closed { connection, why: error.to_string() }
                    }
                };
                if !open.is_closed {
                    open.queues[usize::from(open.ends[0] == from)].push_back((arrival, event));
                }
            }
            SiteOutput::Close { connection } => {
                self.connections.entry(connection).and_modify(|open| open.is_closed = true);
            }
            output => unreachable!("the site has taken {output:?}"),
        }
    }
}

impl Traffic {
    fn count(&mut self, message: &SiteMessage, len: usize) {
        match message {
            SiteMessage::Ack { cost: 0 } => return,
            SiteMessage::Compare { .. } | SiteMessage::Compared { .. } => return self.bytes += len,
            SiteMessage::Updates { updates, .. } => self.commits += updates.len(),
            SiteMessage::TooOld { .. } => self.catch_ups += 1,
            SiteMessage::State { .. } => self.states += 1,
            _ => {}
        }
        (self.bytes, self.messages) = (self.bytes + len, self.messages + 1);
    }
}
