//! Disks that are short of room, fail a sync, or lose the end of the log.

use super::rig::*;

#[test]
fn a_change_that_copies_a_table_is_refused_unless_the_copy_fits() {
    let (mut rig, draft) = (Rig::of(2), DbId(7));
    let on_draft = |rig: &mut Rig, change| {
        let reqid = rig.request(0, ROOT, draft, PersistentRequest::Commit { change });
        rig.settle();
        rig.take_reply(reqid)
    };
    rig.commit(put("key", vec![1; 100_000])).unwrap();
    // The size is counted from the checkpoint here, and from the log for the draft.
    rig.call(1, ROOT, PersistentRequest::Checkpoint).unwrap();
    rig.restart(&[0, 1]);
    on_draft(&mut rig, Change::Draft { target: DbId::of(NAME) }).unwrap();
    on_draft(&mut rig, put("key", vec![2; 100_000])).unwrap();

    rig.nodes[1].disk.0.borrow_mut().room = Some(50_000);
    let adopt = Change::Adopt { checksum: 0 };
    for refused in [rig.commit(grant(Rights::READ)), on_draft(&mut rig, adopt)] {
        assert!(refused.unwrap_err().message.contains("node 1 has no room"));
    }
    rig.commit(put("key", "small")).unwrap();
    rig.commit(grant(Rights::READ)).unwrap();
}

#[test]
fn a_log_that_has_lost_its_end_is_not_taken_for_whole() {
    for stops in [false, true] {
        let mut rig = Rig::of(1);
        rig.commit(put("key", "acknowledged")).unwrap();
        if stops {
            rig.replica(0).stop();
        } else {
            rig.pass(ms(1100));
        }
        let disk = &mut rig.nodes[0].disk;
        let log = disk.list().unwrap().into_iter().max().unwrap();
        disk.remove(&log).unwrap();
        rig.restart(&[0]);
        assert!(rig.status(0).trouble.unwrap().contains("before 2"));
    }
}

#[test]
fn what_a_failed_sync_has_left_in_the_cache_is_written_again() {
    let mut rig = Rig::of(1);
    rig.nodes[0].disk.0.borrow_mut().fails_sync = true;
    let unknown = rig.commit(put("first", vec![1; 5000]));
    assert_eq!(unknown.unwrap_err().status, Status::OUTCOME_UNKNOWN);
    rig.pass(secs(4));
    rig.commit(put("second", "acknowledged")).unwrap();
    rig.nodes[0].disk.0.borrow_mut().lose_power(&mut fastrand::Rng::with_seed(0));
    rig.restart(&[0]);
    assert_eq!(rig.get(0, "second"), "acknowledged");
}

#[test]
fn a_grant_that_changes_no_reader_needs_no_room_for_a_copy() {
    let mut rig = Rig::of(1);
    rig.commit(put("key", vec![1; 100_000])).unwrap();
    rig.commit(grant(Rights::READ)).unwrap();
    rig.nodes[0].disk.0.borrow_mut().room = Some(50_000);
    rig.commit(grant(Rights::READ | Rights::CHANGE)).unwrap();
    assert_eq!(rig.commit(grant(Rights::CHANGE)).unwrap_err().status, Status::NO_MEMORY);

    // A node that does not serve yet cannot keep a stranger's grant out of the log.
    rig.start(0);
    let change = grant(Rights::NONE);
    let reqid = rig.request(0, STRANGER, DbId::of(NAME), PersistentRequest::Commit { change });
    rig.start_generation(&[0]);
    assert_eq!(rig.take_reply(reqid).unwrap_err().status, Status::DENIED);
}

#[test]
fn a_mirror_with_no_room_to_catch_up_serves_what_it_has() {
    for by_checkpoint in [false, true] {
        let mut rig = Rig::of(1);
        rig.commit(put("large", vec![1; 100_000])).unwrap();
        rig.commit(put("key", "old")).unwrap();
        rig.nodes.push(Node { peers: vec![0], ..Node::default() });
        rig.start(1);
        rig.pass(secs(1));
        rig.nodes[1].disk.0.borrow_mut().room = Some(50_000);
        rig.commit(grant(Rights::READ)).unwrap();
        rig.commit(put("key", "new")).unwrap();
        if by_checkpoint {
            rig.call(0, ROOT, PersistentRequest::Checkpoint).unwrap();
        }
        for _ in 0..50 {
            rig.pass(ms(100));
            assert_eq!(rig.get(1, "key"), "old");
        }
        assert!(rig.status(1).incident.unwrap().contains("no room to catch up"));
        rig.nodes[1].disk.0.borrow_mut().room = None;
        rig.pass(secs(2));
        assert_eq!(rig.get(1, "key"), "new");
    }
}

#[test]
fn a_member_with_no_room_to_catch_up_keeps_its_copy_and_holds_nobody_up() {
    let mut rig = Rig::of(2);
    rig.commit(put("large", vec![1; 100_000])).unwrap();
    // Its refusal is lost with the generation, so it is in the group that finishes the entry.
    rig.nodes[1].disk.0.borrow_mut().room = Some(50_000);
    rig.nodes[1].hangs = true;
    rig.request(0, ROOT, DbId::of(NAME), PersistentRequest::Commit { change: grant(Rights::READ) });
    rig.settle();
    rig.nodes[1].hangs = false;
    rig.start_generation(&[0, 1]);
    rig.commit(put("key", "new")).unwrap();
    for _ in 0..50 {
        rig.pass(ms(100));
        let ReplicaStatus { state, transaction, incident, .. } = rig.status(1);
        assert_eq!((&*state, transaction), ("catching-up", 2));
        assert!(incident.unwrap().contains("no room to catch up"));
    }
    rig.nodes[1].disk.0.borrow_mut().room = None;
    rig.pass(secs(1));
    assert_eq!(rig.get(1, "key"), "new");
}

/// Node 1 is a mirror of node 0, and has "old" under "key".
fn mirrored() -> Rig {
    let mut rig = Rig::of(1);
    rig.commit(put("key", "old")).unwrap();
    rig.nodes.push(Node { peers: vec![0], ..Node::default() });
    rig.start(1);
    rig.pass(secs(2));
    rig
}

#[test]
fn a_copy_is_not_given_up_for_a_checkpoint_that_there_is_no_room_to_load() {
    let mut rig = mirrored();
    rig.nodes[1].disk.0.borrow_mut().room = Some(150_000);
    rig.commit(put("large", vec![1; 100_000])).unwrap();
    rig.commit(put("key", "new")).unwrap();
    rig.call(0, ROOT, PersistentRequest::Checkpoint).unwrap();
    rig.pass(secs(2));
    assert_eq!(rig.get(1, "key"), "old");
    assert!(rig.status(1).incident.unwrap().contains("no room to catch up"));
    rig.nodes[1].disk.0.borrow_mut().room = Some(350_000);
    rig.pass(secs(2));
    assert_eq!(rig.get(1, "key"), "new");
}

#[test]
fn a_copy_that_meets_a_quota_keeps_the_entries_that_fit() {
    let mut rig = mirrored();
    rig.nodes[1].disk.0.borrow_mut().is_over_quota = true;
    // The first fits in the zeroes at the end of the log.
    for change in [put("key", "fits"), put("large", vec![1; 100_000]), put("key", "new")] {
        rig.commit(change).unwrap();
    }
    rig.pass(secs(1));
    for _ in 0..50 {
        rig.pass(ms(100));
        assert_eq!(rig.get(1, "key"), "fits");
    }
    assert!(rig.status(1).incident.unwrap().contains("no room to catch up"));
    rig.nodes[1].disk.0.borrow_mut().is_over_quota = false;
    rig.pass(secs(2));
    assert_eq!(rig.get(1, "key"), "new");

    rig.nodes[1].disk.0.borrow_mut().lose_power(&mut fastrand::Rng::with_seed(0));
    rig.nodes[0].replica = None;
    rig.start(1);
    rig.pass(secs(1));
    assert_eq!(rig.get(1, "key"), "new");
}

#[test]
fn a_copy_that_loses_a_file_while_it_catches_up_is_replaced() {
    let mut rig = mirrored();
    rig.nodes[1].disk.0.borrow_mut().loses_table = true;
    rig.commit(put("key", "logged, but not applied")).unwrap();
    rig.commit(put("key", "new")).unwrap();
    rig.pass(secs(2));
    assert_eq!(rig.get(1, "key"), "new");
}

#[test]
fn a_half_received_checkpoint_goes_when_the_copy_catches_up_from_a_log_instead() {
    let mut rig = Rig::of(2);
    rig.nodes.push(Node { peers: vec![0, 1], ..Node::default() });
    rig.start(2);
    rig.pass(secs(1));
    for key in ["a", "b", "c"] {
        rig.commit(put(key, vec![1; 200_000])).unwrap();
    }
    rig.call(0, ROOT, PersistentRequest::Checkpoint).unwrap();
    let has_part =
        |rig: &mut Rig| rig.nodes[2].disk.list().unwrap().contains(&"checkpoint.new".into());
    rig.nodes[2].hangs = true;
    rig.pass(ms(100));
    rig.nodes[2].hangs = false;
    rig.step(2);
    assert!(has_part(&mut rig));

    rig.nodes[0].replica = None;
    rig.pass(secs(1));
    assert!(rig.status(2).transaction == 4 && !has_part(&mut rig));
    rig.call(2, ROOT, PersistentRequest::Checkpoint).unwrap();
    assert_eq!(rig.status(2).checkpoint, 4);
}
