//! The names of all the cluster's databases.
//!
//! Records carry only a hash of the name, and they outlive the node whose client attached it. So
//! each member tells the others a name when it is new, and all names after a recovery.

use std::collections::BTreeSet;

use ctdb_protocol::Time;
use ctdb_protocol::limits::MAX_DB_NAME;
use ctdb_protocol::message::Session;

use crate::life::Life;

/// Beyond this many, a database is listed by its id.
const MAX_NAMES: usize = 4096;

#[derive(Default)]
pub struct Names(BTreeSet<String>);

impl Names {
    /// Says whether the name is new, and was kept.
    pub fn add(&mut self, name: &str) -> bool {
        self.0.len() < MAX_NAMES && name.len() <= MAX_DB_NAME && self.0.insert(name.into())
    }

    pub fn all(&self) -> &BTreeSet<String> {
        &self.0
    }
}

impl Life<'_> {
    /// Notes a name that a client has attached.
    pub fn announce_name(&mut self, now: Time, name: String) {
        if self.inquiries.names.add(&name) {
            self.spread(now, &[name]);
        }
    }

    pub fn announce_all_names(&mut self, now: Time) {
        self.spread(now, &Vec::from_iter(self.inquiries.names.all().iter().cloned()));
    }

    fn spread(&mut self, now: Time, names: &[String]) {
        for node in self.core.status(now).roster.staying().iter() {
            names.iter().for_each(|name| self.tell(node, 0, Session::Attach(name.clone())));
        }
    }
}
