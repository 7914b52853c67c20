//! Reads of whole databases, while an entry is in doubt.

use ctdb_protocol::message::Session;
use ctdb_replica::Pull;

use super::rig::*;
use crate::persistent::run::last_transaction;

/// Has all three nodes prepare transaction 2, which then waits for the disk of node 2.
fn rig_in_doubt() -> Rig {
    let mut rig = Rig::of(3);
    rig.nodes[2].hangs = true;
    rig.request(0, ROOT, DbId::of(NAME), PersistentRequest::Commit { change: put("key", "") });
    rig.settle();
    rig
}

fn request_both(rig: &mut Rig) -> [u32; 2] {
    [PersistentRequest::Export { first: true }, PersistentRequest::Status]
        .map(|ask| rig.request(1, ROOT, DbId::of(NAME), ask))
}

fn transaction(rig: &mut Rig, reqid: u32) -> Option<u64> {
    match rig.take_reply(reqid) {
        Ok(Body::Session(Session::Persistent(bytes))) => last_transaction(bytes),
        reply => panic!("{reply:?}"),
    }
}

#[test]
fn a_backup_and_a_status_wait_for_the_entry_in_doubt_and_for_no_later_one() {
    let mut rig = rig_in_doubt();
    let reads = request_both(&mut rig);
    rig.request(0, ROOT, DbId::of(NAME), PersistentRequest::Commit { change: put("key", "next") });
    rig.pass(secs(1));
    assert!(rig.replies.is_empty());
    rig.nodes[2].hangs = false;
    rig.step(2);
    rig.nodes[2].hangs = true;
    rig.settle();
    assert_eq!(reads.map(|read| transaction(&mut rig, read)), [Some(2); 2]);
}

#[test]
fn a_backup_and_a_status_give_up_on_a_commit_that_is_stuck() {
    let mut rig = rig_in_doubt();
    let [backup, status] = request_both(&mut rig);
    rig.pass(secs(6));
    assert_eq!(transaction(&mut rig, status), None);
    rig.pass(secs(15));
    assert!(rig.take_reply(backup).unwrap_err().message.contains("node 2 has yet to answer"));
}

#[test]
fn a_mirror_is_not_told_that_it_is_up_to_date_while_an_entry_is_in_doubt() {
    let mut rig = rig_in_doubt();
    rig.pass(secs(3));
    let (applied, head) = Default::default();
    let pull = Pull { lineage: 0, applied, head, whole: false, partial: None };
    assert_eq!(rig.replica(1).answer_mirror(Time::ZERO + secs(3), &pull).age_ms, 3000);
}
