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
fn the_room_for_an_absurdly_long_checkpoint_can_be_added_to() {
    assert!(Databases::new(Empty).room_for_checkpoint(u64::MAX).checked_mul(16).is_some());
}
