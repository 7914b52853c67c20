//! The names of temporary databases. Records carry only a hash of the name.

use std::collections::BTreeSet;

use ctdb_protocol::limits::MAX_DB_NAME;
use ctdb_protocol::{DbId, FastMap};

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
}

impl TemporaryNames {
    pub fn attach(&mut self, name: &str) -> Result<(), AttachError> {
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
        Ok(())
    }

    /// Adds a name to the listing, and returns whether it was new and was kept.
    pub fn list(&mut self, name: &str) -> bool {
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
        assert_eq!(names.attach("late"), Err(refusal));
    }

    #[test]
    fn a_full_table_takes_known_names_only() {
        let mut names = TemporaryNames::default();
        (0..MAX_ATTACHED).for_each(|n| names.attach(&n.to_string()).unwrap());
        assert_eq!(names.attach("new"), Err(AttachError::TooMany));
        assert_eq!(names.attach("0"), Ok(()));
    }
}
