//! Forces that take too long, and the markers on the shared storage.

use ctdb_protocol::Generation;
use ctdb_protocol::persistent::{Forced, REQUEST_TIMEOUT, TermNumber};

use super::rig::*;

/// Nodes 0 and 1 wait for node 2.
fn waiting() -> Rig {
    let mut rig = Rig::of(3);
    rig.nodes[2].replica = None;
    rig.restart(&[0, 1]);
    rig
}

#[track_caller]
fn assert_waits(rig: &mut Rig, node: usize, is_stuck: bool, cause: &str) {
    let ReplicaStatus { stuck, trouble, .. } = rig.status(node);
    assert!(stuck == is_stuck && trouble.as_ref().unwrap().contains(cause), "{trouble:?}");
}

#[track_caller]
fn assert_waits_for(rig: &mut Rig, node: usize, absent: u8) {
    let ReplicaStatus { state, stuck, waiting_for, .. } = rig.status(node);
    assert_eq!((&*state, stuck, waiting_for), ("waiting", true, vec![absent]));
}

#[test]
fn a_force_that_the_storage_holds_up_says_so_and_fails_for_good() {
    let mut rig = waiting();
    rig.pending_markers = Some(Vec::new());
    rig.call(1, ROOT, PersistentRequest::Force).unwrap();
    assert_waits(&mut rig, 1, false, "shared storage");
    rig.pass(REQUEST_TIMEOUT + secs(1));
    assert_waits(&mut rig, 1, true, "shared storage does not answer");

    let term = rig.pending_markers.take().unwrap()[0];
    rig.send(0, Event::Marked(term, Ok(())));
    rig.settle();
    assert_waits(&mut rig, 1, true, "force` again");
    rig.call(1, ROOT, PersistentRequest::Force).unwrap();
    assert!(rig.status(1).serving);
}

#[test]
fn a_force_that_a_participant_holds_up_does_not_take_effect_later() {
    let mut rig = waiting();
    rig.nodes[1].hangs = true;
    rig.call(0, ROOT, PersistentRequest::Force).unwrap();
    rig.pass(REQUEST_TIMEOUT + secs(1));
    rig.nodes[1].hangs = false;
    rig.settle();
    assert_waits_for(&mut rig, 0, 2);
}

#[test]
fn a_force_that_reaches_the_coordinator_late_has_no_effect() {
    let mut rig = waiting();
    rig.nodes[1].hangs = true;
    rig.request(1, ROOT, DbId::of(NAME), PersistentRequest::Force);
    rig.pass(REQUEST_TIMEOUT + secs(1));
    rig.nodes[1].hangs = false;
    rig.settle();
    assert_waits_for(&mut rig, 1, 2);
}

/// Runs `force` on a node that is stuck in `state`. The node must not show as stuck while the force
/// is under way, since the tool would take that for a failure.
fn assert_force_unsticks(rig: &mut Rig, node: usize, state: &str) {
    let is_stuck = |rig: &mut Rig| rig.status(node).stuck;
    for marked in [Err("it is read-only".into()), Ok(())] {
        assert!(is_stuck(rig) && rig.status(node).state == state);
        rig.pending_markers = Some(Vec::new());
        rig.call(node, ROOT, PersistentRequest::Force).unwrap();
        assert!(!is_stuck(rig));
        let (term, fails) = (rig.pending_markers.take().unwrap()[0], marked.is_err());
        rig.send(0, Event::Marked(term, marked));
        assert!(fails || !is_stuck(rig));
        rig.pass(secs(1));
    }
    assert!(rig.status(0).serving);
}

#[test]
fn a_damaged_copy_is_not_stuck_while_its_force_is_under_way() {
    let mut rig = waiting();
    rig.nodes[1].disk.write("checkpoint", 0, b"damage").unwrap();
    rig.restart(&[0, 1]);
    assert_force_unsticks(&mut rig, 1, "damaged");
    // A damaged copy cannot be compared with the new lineage.
    assert_waits(&mut rig, 1, true, "persistent discard");
    rig.call(1, ROOT, PersistentRequest::Discard).unwrap();
    rig.pass(secs(1));
    assert!(rig.status(1).serving);
}

#[test]
fn a_copy_in_limbo_is_not_stuck_while_its_force_is_under_way() {
    let mut rig = Rig::of(2);
    rig.nodes[1].replica = None;
    rig.start_generation(&[0]);
    rig.commit(put("key", "left out")).unwrap();
    rig.nodes[0].replica = None;
    rig.restart(&[1]);
    rig.call(1, ROOT, PersistentRequest::Force).unwrap();
    rig.start(0);
    rig.start_generation(&[0, 1]);
    rig.nodes[1].replica = None;
    rig.start_generation(&[0]);
    assert_force_unsticks(&mut rig, 0, "limbo");
}

#[test]
fn no_term_starts_in_a_generation_that_is_behind_a_ledger() {
    let mut rig = Rig::of(2);
    rig.commit(put("key", "kept")).unwrap();
    let members = NodeSet::from_iter([id(0), id(1)]);
    for node in [0, 1] {
        rig.start(node);
        rig.send(node, Event::Generation { generation: 1, members, listed: members });
    }
    rig.settle();
    assert_waits(&mut rig, 1, true, "--afresh");
    rig.call(1, ROOT, PersistentRequest::Force).unwrap();
    assert_waits(&mut rig, 1, true, "--afresh");
    rig.restart(&[0, 1]);
    assert_eq!(rig.get(1, "key"), "kept");

    rig.send(1, Event::Marks { forced: Vec::new(), rewound: true });
    rig.start_generation(&[0, 1]);
    assert_waits(&mut rig, 0, true, "--afresh");
}

#[test]
fn a_node_remembers_a_force_in_its_next_incarnation() {
    let mut rig = Rig::of(1);
    let term = TermNumber::first_in(Generation(rig.serial.into()));
    let forced = Forced { term: term.0, node: id(1), ledger: 1 };
    rig.send(0, Event::Marks { forced: vec![forced], rewound: false });
    rig.send(0, Event::Life(Peer { node: id(0), incarnation: INCARNATION }));
    rig.start_generation(&[0]);
    assert_waits_for(&mut rig, 0, 1);
}
