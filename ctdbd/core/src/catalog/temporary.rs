//! The names of temporary databases. Records carry only a hash of the name.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;

use ctdb_protocol::limits::MAX_DB_NAME;
use ctdb_protocol::{ClientId, DbId, FastMap, FastSet};

use crate::error::{AttachError, MAX_ATTACHED};

/// The most names that are kept for listings. Any further database is listed by its id.
const MAX_LISTED: usize = 4096;

#[derive(Default)]
pub struct TemporaryNames {
    /// The databases that this node's clients have attached.
    pub attached: FastMap<DbId, String>,
    /// The names that clients have attached anywhere. Records outlive the node whose client
    /// attached their database, so every member keeps all names.
    pub listed: BTreeSet<String>,
    /// The databases that each connected client has attached, and how many clients each has.
    by_client: FastMap<ClientId, FastSet<DbId>>,
    clients: FastMap<DbId, usize>,
    /// The names that the collector's pass will free, unless it finds records or clients for them.
    unused: FastMap<DbId, String>,
}

impl TemporaryNames {
    pub fn attach(&mut self, client: ClientId, name: &str) -> Result<(), AttachError> {
        if !(1..=MAX_DB_NAME).contains(&name.len()) || name.contains(char::is_control) {
            return Err(AttachError::BadName(name.into()));
        }
        let db = DbId::of(name);
        match self.attached.get(&db) {
            Some(known) if known == name => {}
            Some(known) => {
                return Err(AttachError::SameId { name: name.into(), known: known.clone() });
            }
            None if self.attached.len() == MAX_ATTACHED => return Err(AttachError::TooMany),
            None => drop(self.attached.insert(db, name.into())),
        }
        self.keep(db);
        if self.by_client.entry(client).or_default().insert(db) {
            *self.clients.entry(db).or_default() += 1;
        }
        Ok(())
    }

    pub fn disconnect(&mut self, client: ClientId) {
        for db in self.by_client.remove(&client).unwrap_or_default() {
            if let Entry::Occupied(mut clients) = self.clients.entry(db) {
                *clients.get_mut() -= 1;
                if *clients.get() == 0 {
                    clients.remove();
                }
            }
        }
    }

    pub fn has_clients(&self, db: DbId) -> bool {
        self.attached.contains_key(&db) && self.clients.contains_key(&db)
    }

    /// Whether some client, on any node, has attached `db`, and may have left records.
    pub fn is_known(&self, db: DbId) -> bool {
        self.attached.contains_key(&db) || self.listed.iter().any(|name| DbId::of(name) == db)
    }

    pub fn is_half_full(&self) -> bool {
        self.attached.len() > MAX_ATTACHED / 2 || self.listed.len() > MAX_LISTED / 2
    }

    /// Chooses the names that have no clients on this node, and returns whether there are any.
    pub fn choose_unused(&mut self) -> bool {
        let all = self.attached.values().chain(&self.listed).map(|name| (DbId::of(name), name));
        let unused = all.filter(|(db, _)| !self.clients.contains_key(db));
        self.unused = unused.map(|(db, name)| (db, name.clone())).collect();
        !self.unused.is_empty()
    }

    /// Takes `db` out of the names that were chosen, since it is in use.
    pub fn keep(&mut self, db: DbId) {
        self.unused.remove(&db);
    }

    pub fn free_unused(&mut self) {
        for (db, name) in std::mem::take(&mut self.unused) {
            self.attached.remove(&db);
            self.listed.remove(&name);
        }
    }

    /// Adds a name to the listing, and returns whether it was new and was kept.
    pub fn list(&mut self, name: &str) -> bool {
        self.keep(DbId::of(name));
        let fits = self.listed.len() < MAX_LISTED && name.len() <= MAX_DB_NAME;
        fits && self.listed.insert(name.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_with_the_id_of_another_is_refused() {
        let mut names = TemporaryNames::default();
        names.attached.insert(DbId::of("late"), "early".into());
        let refusal = AttachError::SameId { name: "late".into(), known: "early".into() };
        assert_eq!(names.attach(ClientId(1), "late"), Err(refusal));
    }

    #[test]
    fn a_full_table_takes_known_names_only() {
        let mut names = TemporaryNames::default();
        (0..MAX_ATTACHED).for_each(|n| names.attach(ClientId(1), &n.to_string()).unwrap());
        assert_eq!(names.attach(ClientId(1), "new"), Err(AttachError::TooMany));
        assert_eq!(names.attach(ClientId(1), "0"), Ok(()));
    }
}
