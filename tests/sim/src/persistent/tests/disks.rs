//! Disks that are short of room, fail a sync, or lose the end of the log.

use super::*;

#[test]
fn a_change_that_copies_a_table_is_refused_unless_the_copy_fits() {
    let (mut rig, draft) = (Rig::of(2), DbId(7));
    let on_draft = |rig: &mut Rig, change| {
        let reqid = rig.ask(0, ROOT, draft, Ask::Commit { change });
        rig.settle();
        rig.answer(reqid)
    };
    rig.commit(put("key", vec![1; 100_000])).unwrap();
    // The size is counted from the checkpoint here, and from the log for the draft.
    rig.call(1, ROOT, Ask::Checkpoint).unwrap();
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
        assert!(rig.standing(0).trouble.unwrap().contains("before 2"));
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
