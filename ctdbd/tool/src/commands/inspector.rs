//! Reads records and their locations from every member, through one daemon and without moving a
//! record.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ctdb_protocol::admin::{Request, Status};
use ctdb_protocol::inquiry::{
    Blob, Contents, Entry, LocateAnswer, Location, MAX_KEYS, Page, Question, RecordView,
    ScanPosition,
};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{DbId, Generation};
use ctdb_replica::report;
use libctdb::Error;
use serde::de::DeserializeOwned;

use super::exit::Failure;
use crate::admin::{AdminClient, staying_members};
use crate::persistent;

/// How long to follow a record that moves on whenever it is asked for.
const TRANSIT_TIMEOUT: Duration = Duration::from_secs(10);
/// The most bytes of JSON for the keys of one question. It is a little below the daemon's limit on
/// a request.
const MAX_KEYS_JSON: usize = 60 << 10;

/// Asks the members of one generation. Questions about records fail once that generation is over.
pub(crate) struct Inspector<'a> {
    daemon: &'a AdminClient,
    pub(crate) generation: Generation,
    pub(crate) members: Vec<u8>,
}

impl<'a> Inspector<'a> {
    pub(crate) fn start(daemon: &'a AdminClient) -> Result<Self> {
        let status: Status = daemon.admin(&Request::Status)?;
        let why = format!("node {} is {}; see `ctdb status`", status.node, status.state);
        ensure!(status.serving, Error::Unavailable(why));
        let (generation, members) = (Generation(status.generation), staying_members(&status));
        Ok(Self { daemon, generation, members })
    }

    /// The persistent databases that this node's copy shows to this user.
    pub(crate) fn persistent_databases(&self) -> Vec<report::Database> {
        persistent::status(&self.daemon.client).unwrap_or_default().databases
    }

    /// Fails if `db` is persistent. A search of the LTDBs would report such a database as missing.
    pub(crate) fn refuse_persistent(&self, db: &str) -> Result<()> {
        let why = format!(
            "{} is persistent, and this command is for temporary databases; use `ctdb list`, \
             `ctdb db dump` or `ctdb db drop`",
            Quoted(db)
        );
        ensure!(self.persistent_databases().iter().all(|it| it.name != db), Failure::Usage(why));
        Ok(())
    }

    /// The names of the databases, by id.
    pub(crate) fn names(&self) -> Result<BTreeMap<u64, String>> {
        let mut all = BTreeMap::new();
        for &node in &self.members {
            let names: Vec<String> = self.daemon.query(Some(node), Question::Names)?;
            all.extend(names.into_iter().map(|name| (DbId::of(&name).0, name)));
        }
        Ok(all)
    }

    /// Scans one node's LTDB a page at a time. The scan ends after an error.
    pub(crate) fn pages<T: DeserializeOwned>(
        &self,
        node: u8,
        question: impl Fn(u64, ScanPosition) -> Question,
    ) -> impl Iterator<Item = Result<Page<T>>> {
        let mut next = Some(ScanPosition::default());
        std::iter::from_fn(move || {
            let page = self.daemon.query(Some(node), question(self.generation.0, next.take()?));
            Some(page.inspect(|page: &Page<T>| next.clone_from(&page.next)))
        })
    }

    /// Scans every member for the keys of `db` of which it is the LMASTER.
    pub(crate) fn list(
        &self,
        db: DbId,
        contents: bool,
    ) -> impl Iterator<Item = Result<Page<Entry>>> {
        let list = move |generation, from| Question::List { generation, from, db: db.0, contents };
        self.members.iter().flat_map(move |&node| self.pages(node, list))
    }

    /// Visits each record of `db` that exists throughout the call, exactly once. A record comes
    /// with its contents only if `contents` is set and the record is small.
    pub(crate) fn each_record(
        &self,
        db: DbId,
        contents: bool,
        mut visit: impl FnMut(Vec<(Blob, Option<Contents>)>) -> Result<()>,
    ) -> Result<()> {
        for page in self.list(db, contents) {
            visit(self.resolve(db, contents, page?.items)?)?;
        }
        Ok(())
    }

    /// Follows redirections to the record's DMASTER, and returns what that node reports.
    pub(crate) fn locate(&self, db: DbId, key: &Blob) -> Result<Location> {
        let (generation, mut node, mut hops) = (self.generation.0, None, HopLimiter::default());
        loop {
            let question = Question::Locate { generation, db: db.0, key: key.clone() };
            match self.daemon.query(node, question)? {
                LocateAnswer::Here(location) => return Ok(*location),
                LocateAnswer::Elsewhere(next) => node = Some(next),
            }
            hops.next_hop()?;
        }
    }

    /// Follows each entry to its DMASTER.
    fn resolve(
        &self,
        db: DbId,
        contents: bool,
        mut entries: Vec<Entry>,
    ) -> Result<Vec<(Blob, Option<Contents>)>> {
        let (mut found, mut hops) = (Vec::new(), HopLimiter::default());
        loop {
            let mut elsewhere = BTreeMap::<u8, Vec<Blob>>::new();
            for Entry { key, sighting } in entries.drain(..) {
                match sighting {
                    RecordView::Elsewhere(node) => elsewhere.entry(node).or_default().push(key),
                    RecordView::Missing => {}
                    RecordView::Withheld => found.push((key, None)),
                    RecordView::Whole(contents) => found.push((key, Some(contents))),
                }
            }
            if elsewhere.is_empty() {
                return Ok(found);
            }
            hops.next_hop()?;
            for (node, keys) in elsewhere {
                let mut rest = &keys[..];
                while !rest.is_empty() {
                    let (generation, keys) = (self.generation.0, batch(rest));
                    let question = Question::Inspect { generation, keys, db: db.0, contents };
                    let answer: Vec<Entry> = self.daemon.query(Some(node), question)?;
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
        size <= MAX_KEYS_JSON
    };
    keys.iter().take(MAX_KEYS).take_while(fits).cloned().collect()
}

/// Paces and bounds the search for records that are in transit.
#[derive(Default)]
struct HopLimiter {
    hops: u32,
    deadline: Option<Instant>,
}

impl HopLimiter {
    fn next_hop(&mut self) -> Result<()> {
        self.hops += 1;
        // A record that stays put is two hops away at most.
        if self.hops > 2 {
            let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + TRANSIT_TIMEOUT);
            let why = format!(
                "a record has been in transit for {TRANSIT_TIMEOUT:?}; run the command again"
            );
            ensure!(Instant::now() < deadline, Error::Unavailable(why));
            thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }
}
