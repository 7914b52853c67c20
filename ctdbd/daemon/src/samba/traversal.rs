//! A walk over all records of a temporary database, such as `smbstatus` makes.
//!
//! Each member lists the keys that it is the LMASTER of, a page at a time, and each key's value is
//! then fetched from wherever it is. So a record that lasts is seen once, however it moves. A
//! recovery gives the keys new LMASTERs, so the walk then starts again, and skips what it has seen.

use std::collections::VecDeque;

use bytes::Bytes;
use ctdb_protocol::inquiry::{Entry, Page, Question, RecordView, ScanPosition};
use ctdb_protocol::vnnmap::Roster;
use ctdb_protocol::{DbId, FastSet, KeyHash, NodeId, NodeSet};

/// The most values that are being fetched at once.
const WINDOW: usize = 16;

/// What a traversal needs next.
pub enum Step {
    /// The members of the present generation, for [`Traversal::start`].
    Roster,
    Ask(NodeId, Question),
    Fetch(Bytes),
    /// The answer to an earlier step.
    Wait,
    Done,
}

pub struct Traversal {
    pub db: DbId,
    /// The number that each result carries, and the srvid that the results go to.
    pub reqid: u32,
    pub srvid: u64,
    /// The generation that is being listed, and the members that have keys left to list.
    listing: Option<(u64, NodeSet)>,
    position: ScanPosition,
    is_asking: bool,
    to_fetch: VecDeque<Bytes>,
    fetching: usize,
    seen: FastSet<KeyHash>,
}

impl Traversal {
    pub fn new(db: DbId, reqid: u32, srvid: u64) -> Self {
        Self {
            db,
            reqid,
            srvid,
            listing: None,
            position: ScanPosition::default(),
            is_asking: false,
            to_fetch: VecDeque::new(),
            fetching: 0,
            seen: FastSet::default(),
        }
    }

    pub fn start(&mut self, roster: &Roster) {
        self.listing = Some((roster.generation, roster.staying()));
        self.position = ScanPosition::default();
    }

    pub fn next_step(&mut self) -> Step {
        if self.is_asking || self.fetching == WINDOW {
            return Step::Wait;
        }
        if let Some(key) = self.to_fetch.pop_front() {
            self.fetching += 1;
            return Step::Fetch(key);
        }
        let Some((generation, members)) = self.listing else { return Step::Roster };
        match members.first() {
            Some(node) => {
                self.is_asking = true;
                let (from, db) = (self.position.clone(), self.db.0);
                Step::Ask(node, Question::List { generation, from, db, contents: false })
            }
            None if self.fetching > 0 => Step::Wait,
            None => Step::Done,
        }
    }

    /// Takes the answer to [`Step::Ask`], or `None` if there was none.
    pub fn handle_page(&mut self, page: Option<Page<Entry>>) {
        self.is_asking = false;
        let Some((page, (_, members))) = page.zip(self.listing.as_mut()) else {
            return self.listing = None;
        };
        if page.next.is_none() {
            *members = members.iter().skip(1).collect();
        }
        self.position = page.next.unwrap_or_default();
        for Entry { key, sighting } in page.items {
            let exists = !matches!(sighting, RecordView::Missing);
            if exists && self.seen.insert(KeyHash::of(self.db, &key.0)) {
                self.to_fetch.push_back(key.0.into());
            }
        }
    }

    /// Takes the end of a [`Step::Fetch`], with its key if that is to be fetched again.
    pub fn handle_fetch(&mut self, again: Option<Bytes>) {
        self.fetching -= 1;
        self.to_fetch.extend(again);
    }
}
