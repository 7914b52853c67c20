use std::io;

use ctdb_protocol::persistent::Location;
use ctdb_protocol::{Incarnation, KeyHash, Time};
use ltdb::persistent::Visit;

use super::*;

/// Tables that stay empty, for a state whose changes are never shown.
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
    fn scan(&self, _: DbId, _: &[u8], _: &mut Visit) -> io::Result<()> {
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
    let (mut state, db) = (State::new(Empty), DbId::default());
    state.insert(Database::default()).unwrap();
    state.sizes.insert(db, MAX_SIZE - weigh(b"a", 10));
    let mut fits = |sets: &[(&'static str, Option<usize>)]| {
        let set = |&(key, len): &(&'static str, Option<usize>)| Step::Set {
            key: key.into(),
            value: len.map(|len| vec![0; len].into()),
        };
        let steps: Vec<_> = sets.iter().map(set).collect();
        match state.write(db, User { id: 0, is_admin: true }, &steps, 1) {
            Ok(()) => true,
            Err(Stop::Refused(Failure { status: Status::TOO_LARGE, .. })) => false,
            Err(_) => panic!("it fails in another way"),
        }
    };
    assert!(!fits(&[("a", Some(11))]));
    assert!(fits(&[("a", Some(99)), ("a", Some(10))]));
    assert!(!fits(&[("b", Some(0))]));
    assert!(fits(&[("b", Some(10)), ("a", None)]));
    assert!(!fits(&[("a", Some(0))]));
}
