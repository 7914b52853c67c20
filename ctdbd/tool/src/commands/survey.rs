//! Looks at the whole cluster through one daemon, without moving a record.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ctdb_protocol::DbId;
use ctdb_protocol::admin::{Request, Status};
use ctdb_protocol::inquiry::{
    Blob, Contents, Entry, Location, MAX_KEYS, Page, Place, Question, Sighting, Whereabouts,
};
use libctdb::Error;
use serde::de::DeserializeOwned;

use super::context::Daemon;

/// How long to follow a record that moves on whenever it is asked for.
const CHASE: Duration = Duration::from_secs(10);
/// The room for keys in one question, which leaves some below the daemon's limit on a command.
const KEYS_JSON: usize = 60 << 10;

/// One generation of the cluster. Questions about records fail once it is over.
pub struct Survey<'a> {
    pub daemon: &'a Daemon,
    pub status: Status,
    pub members: Vec<u8>,
}

impl<'a> Survey<'a> {
    pub fn start(daemon: &'a Daemon) -> Result<Self> {
        let status: Status = daemon.admin(&Request::Status)?;
        let why = format!("node {} is {}; see `ctdb status`", status.node, status.state);
        ensure!(status.serving, Error::Unavailable(why));
        let members = status.nodes.iter().filter(|it| it.vnn.is_some() && it.state != "leaving");
        Ok(Self { daemon, members: members.map(|it| it.node).collect(), status })
    }

    /// The names of the databases, by id.
    pub fn names(&self) -> Result<BTreeMap<u64, String>> {
        let mut all = BTreeMap::new();
        for &node in &self.members {
            let names: Vec<String> = self.daemon.ask(Some(node), Question::Names)?;
            all.extend(names.into_iter().map(|name| (DbId::of(&name).0, name)));
        }
        Ok(all)
    }

    /// The pages of one node's scan. An error is the last.
    pub fn pages<T: DeserializeOwned>(
        &self,
        node: u8,
        question: impl Fn(u64, Place) -> Question,
    ) -> impl Iterator<Item = Result<Page<T>>> {
        let mut next = Some(Place::default());
        std::iter::from_fn(move || {
            let page = self.daemon.ask(Some(node), question(self.status.generation, next.take()?));
            Some(page.inspect(|page: &Page<T>| next.clone_from(&page.next)))
        })
    }

    /// Visits, once, each record of `db` that exists throughout. A large one comes without its
    /// contents, and so do all unless `contents` is set.
    pub fn each_record(
        &self,
        db: DbId,
        contents: bool,
        mut visit: impl FnMut(Vec<(Blob, Option<Contents>)>) -> Result<()>,
    ) -> Result<()> {
        let list = |generation, from| Question::List { generation, from, db: db.0, contents };
        for page in self.members.iter().flat_map(|&node| self.pages(node, list)) {
            visit(self.gather(db, contents, page?.items)?)?;
        }
        Ok(())
    }

    pub fn locate(&self, db: DbId, key: &Blob) -> Result<Location> {
        let (generation, mut node, mut chase) = (self.status.generation, None, Chase::new());
        loop {
            match self
                .daemon
                .ask(node, Question::Locate { generation, db: db.0, key: key.clone() })?
            {
                Whereabouts::Here(location) => return Ok(*location),
                Whereabouts::Elsewhere(next) => node = Some(next),
            }
            chase.go_on()?;
        }
    }

    /// Follows each entry to its DMASTER.
    fn gather(
        &self,
        db: DbId,
        contents: bool,
        mut entries: Vec<Entry>,
    ) -> Result<Vec<(Blob, Option<Contents>)>> {
        let (mut found, mut chase) = (Vec::new(), Chase::new());
        loop {
            let mut elsewhere = BTreeMap::<u8, Vec<Blob>>::new();
            for Entry { key, sighting } in entries.drain(..) {
                match sighting {
                    Sighting::Elsewhere(node) => elsewhere.entry(node).or_default().push(key),
                    Sighting::Missing => {}
                    Sighting::Withheld => found.push((key, None)),
                    Sighting::Whole(contents) => found.push((key, Some(contents))),
                }
            }
            if elsewhere.is_empty() {
                return Ok(found);
            }
            chase.go_on()?;
            for (node, keys) in elsewhere {
                let mut rest = &keys[..];
                while !rest.is_empty() {
                    let (generation, keys) = (self.status.generation, batch(rest));
                    let question = Question::Inspect { generation, keys, db: db.0, contents };
                    let answer: Vec<Entry> = self.daemon.ask(Some(node), question)?;
                    let fits = (1..=rest.len()).contains(&answer.len());
                    ensure!(fits, "node {node}'s answer does not fit; check its version");
                    rest = &rest[answer.len()..];
                    entries.extend(answer);
                }
            }
        }
    }
}

/// As many of the first keys as go into one question.
fn batch(keys: &[Blob]) -> Vec<Blob> {
    let mut size = 0;
    let fits = |key: &&Blob| {
        size += key.json_len();
        size <= KEYS_JSON
    };
    keys.iter().take(MAX_KEYS).take_while(fits).cloned().collect()
}

/// Paces and bounds the search for records that are in transit.
struct Chase {
    hops: u32,
    deadline: Option<Instant>,
}

impl Chase {
    fn new() -> Self {
        Self { hops: 0, deadline: None }
    }

    fn go_on(&mut self) -> Result<()> {
        self.hops += 1;
        // A record that stays put is two hops away at most.
        if self.hops > 2 {
            let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + CHASE);
            let why = format!("a record has been in transit for {CHASE:?}; run the command again");
            ensure!(Instant::now() < deadline, Error::Unavailable(why));
            thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }
}
