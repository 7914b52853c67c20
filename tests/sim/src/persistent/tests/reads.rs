//! What requests cost, and whom they keep waiting.

use ctdb_protocol::persistent::MAX_STEPS;

use super::rig::*;

const LARGE: usize = 2 << 20;

fn copied(rig: &Rig) -> usize {
    std::mem::take(&mut rig.nodes[0].disk.0.borrow_mut().copied)
}

#[test]
fn a_key_that_is_always_being_written_is_read_on_the_coordinator() {
    let (mut rig, db) = (Rig::of(1), DbId::of(NAME));
    let write = |rig: &mut Rig| {
        rig.request(0, ROOT, db, PersistentRequest::Commit { change: put("key", "busy") });
        rig.step(0);
    };
    write(&mut rig);
    let reads = [None, Some(0)].map(|after| rig.request(0, ROOT, db, fetch("key", after)));
    assert!(!rig.replies.contains_key(&reads[0]));
    (0..10).for_each(|_| write(&mut rig));
    assert!(reads.into_iter().all(|read| rig.take_reply(read).is_ok()));
}

#[test]
fn watches_copy_no_value_until_it_changes_and_then_share_it() {
    let mut rig = Rig::of(1);
    rig.commit(put("key", vec![1; LARGE])).unwrap();
    let watches = [(); 100].map(|()| rig.request(0, ROOT, DbId::of(NAME), fetch("key", Some(2))));
    rig.commit(put("other", "")).unwrap();
    rig.pass(secs(1));
    assert!(copied(&rig) < LARGE && rig.replies.is_empty());
    rig.commit(put("key", vec![2; LARGE])).unwrap();
    assert!(watches.into_iter().all(|watch| rig.take_reply(watch).is_ok()));
    assert!(copied(&rig) < 3 * LARGE);
}

#[test]
fn large_answers_are_made_no_faster_than_they_are_taken() {
    let (mut rig, keys) = (Rig::of(1), ["a", "b", "c", "d"]);
    keys.iter().for_each(|key| drop(rig.commit(put(key, vec![1; LARGE])).unwrap()));
    let reads = keys.repeat(25).into_iter();
    let reads: Vec<_> =
        reads.map(|key| rig.request(0, ROOT, DbId::of(NAME), fetch(key, None))).collect();
    assert!(copied(&rig) < 2 * LARGE);
    rig.settle();
    assert!(reads.into_iter().all(|read| rig.take_reply(read).is_ok()));
    assert!(copied(&rig) < 5 * LARGE);
}

#[test]
fn preconditions_take_the_right_to_read_and_do_not_copy_large_records() {
    let mut rig = Rig::of(1);
    rig.commit(put("key", vec![1; LARGE])).unwrap();
    let version = Step::ExpectVersion { key: "key".into(), version: 2 };
    let value = Step::Expect { key: "key".into(), value: Some("short".into()) };
    for steps in [vec![], vec![version.clone()], vec![value.clone()]] {
        let denied =
            rig.call(0, STRANGER, PersistentRequest::Commit { change: Change::Write { steps } });
        assert_eq!(denied.unwrap_err().status, Status::DENIED);
    }
    assert_eq!(rig.status(0).transaction, 2);
    let steps = [vec![version.clone(); 100], vec![value; 100]].concat();
    assert_eq!(rig.commit(Change::Write { steps }).unwrap_err().status, Status::UNMET);
    assert!(copied(&rig) < LARGE);
    let steps = vec![version; MAX_STEPS + 1];
    assert_eq!(rig.commit(Change::Write { steps }).unwrap_err().status, Status::TOO_LARGE);
}

#[test]
fn a_commit_that_is_stuck_names_the_node_that_it_waits_for() {
    for hung in [0, 2] {
        let mut rig = Rig::of(3);
        rig.nodes[hung].hangs = true;
        let write = rig.request(
            1,
            ROOT,
            DbId::of(NAME),
            PersistentRequest::Commit { change: put("key", "") },
        );
        rig.pass(secs(21));
        let failure = rig.take_reply(write).unwrap_err();
        assert!(failure.message.contains(&format!("node {hung} has yet to answer")), "{failure:?}");
    }
}
