use std::io;

use ctdb_protocol::persistent::Location;
use ctdb_protocol::{Incarnation, KeyHash, Time};
use ltdb::persistent::EntryVisitor;

use super::*;

/// Tables that stay empty, for databases whose changes are never flushed.
struct Empty;

impl Tables for Empty {
    fn clear(&mut self) {}
    fn remove(&mut self, _: DbId, _: Option<DbId>) {}
    fn hold(&mut self, _: Option<KeyHash>) {}
    fn release(&mut self) {}
    fn set_current(&mut self, _: Option<Incarnation>) {}
    fn admit(&mut self, _: DbId, _: &[u32]) -> io::Result<()> {
        Ok(())
    }
    fn check(&self, _: DbId) -> io::Result<()> {
        Ok(())
    }
    fn get(&self, _: DbId, _: &[u8], _: usize) -> io::Result<Option<Vec<u8>>> {
        Ok(None)
    }
    fn scan(&self, _: DbId, _: &[u8], _: &mut EntryVisitor) -> io::Result<()> {
        Ok(())
    }
    fn write(&mut self, _: DbId, _: &Changes) -> io::Result<()> {
        unreachable!()
    }
    fn locate(&self, _: DbId) -> Option<Location> {
        None
    }
    fn lease(&self, _: Incarnation) -> Time {
        Time::ZERO
    }
}

#[test]
fn a_full_database_takes_only_what_does_not_make_it_larger() {
    let (mut databases, db) = (Databases::new(Empty), DbId::default());
    databases.insert(Database::default()).unwrap();
    databases.sizes.insert(db, MAX_SIZE - record_size(b"a", 10));
    let mut fits = |sets: &[(&'static str, Option<usize>)]| {
        let set = |&(key, len): &(&'static str, Option<usize>)| Step::Set {
            key: key.into(),
            value: len.map(|len| vec![0; len].into()),
        };
        let steps: Vec<_> = sets.iter().map(set).collect();
        let origin = Origin { node: NodeId::default(), life: Default::default(), serial: 0 };
        let (user, change) =
            (User { id: 0, is_admin: true }, Change::Write { steps: steps.to_vec() });
        match databases.execute(&Transaction { origin, user, db, change }, 1) {
            Ok(()) => true,
            Err(Abort::Refused(Failure { status: Status::TOO_LARGE, .. })) => false,
            Err(_) => panic!("it fails in another way"),
        }
    };
    assert!(!fits(&[("a", Some(11))]));
    assert!(fits(&[("a", Some(99)), ("a", Some(10))]));
    assert!(!fits(&[("b", Some(0))]));
    assert!(fits(&[("b", Some(10)), ("a", None)]));
    assert!(!fits(&[("a", Some(0))]));
}

#[test]
fn a_full_hidden_database_takes_writes_only_to_keys_that_have_a_mark() {
    let (mut databases, db) = (Databases::new(Empty), DbId::default());
    for id in [db, SITES] {
        databases.insert(Database { id, ..Database::default() }).unwrap();
    }
    databases.linked_mut(db);
    databases.sizes.insert(SITES, marks::MAX_HIDDEN - 1);
    let [old, new] = ["old", "new"].map(Bytes::from);
    let fits =
        |databases: &Databases<_>, key| databases.check_room_for_marks(db, [key].into_iter());
    assert!(fits(&databases, &old).is_ok());

    let origin = Origin { node: NodeId::default(), life: Default::default(), serial: 0 };
    let change = Change::Write { steps: vec![Step::Set { key: old.clone(), value: None }] };
    let user = User { id: 0, is_admin: true };
    assert!(databases.execute(&Transaction { origin, user, db, change }, 1).is_ok());
    assert!(fits(&databases, &old).is_ok());
    assert_eq!(fits(&databases, &new).unwrap_err().status, Status::TOO_LARGE);
    assert_eq!(databases.room_for(&[]), 2 * PAGE, "the mark and the tombstone need a page each");
}

#[test]
fn the_room_for_an_absurdly_long_checkpoint_can_be_added_to() {
    assert!(Databases::new(Empty).room_for_checkpoint(u64::MAX).checked_mul(16).is_some());
}
