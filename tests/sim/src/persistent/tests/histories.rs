//! Copies that have gone different ways, and what members agree on.

use ctdb_replica::format::LINKED_VERSION;

use super::rig::*;

#[test]
fn a_mirror_in_a_cycle_is_not_led_back_to_a_history_that_is_gone() {
    let mut rig = Rig::of(1);
    rig.commit(put("key", "old")).unwrap();
    // Mirror 2 hears only from mirror 1.
    for (node, peers) in [(1, vec![0, 2]), (2, vec![1])] {
        rig.nodes.push(Node { peers, ..Node::default() });
        rig.start(node);
    }
    rig.pass(secs(1));
    assert_eq!(rig.get(2, "key"), "old");

    rig.nodes[0] = Node::default();
    rig.pass(ms(200));
    rig.restart(&[0]);
    rig.commit(Change::Create { name: NAME.into() }).unwrap();
    rig.commit(put("key", "new")).unwrap();
    rig.pass(secs(3));
    let stays_in = |rig: &mut Rig, state| {
        for _ in 0..40 {
            assert_eq!(rig.status(1).state, state);
            rig.pass(ms(25));
        }
    };
    stays_in(&mut rig, "limbo");
    rig.nodes[0].replica = None;
    rig.call(1, ROOT, PersistentRequest::Discard).unwrap();
    stays_in(&mut rig, "waiting");

    rig.restart(&[0]);
    rig.pass(secs(1));
    assert_eq!(rig.get(1, "key"), "new");
    assert_eq!(rig.status(2).state, "limbo");
    rig.call(2, ROOT, PersistentRequest::Discard).unwrap();
    rig.pass(secs(1));
    assert_eq!(rig.get(2, "key"), "new");
}

#[test]
fn a_stranger_cannot_have_a_copy_in_limbo_commit_its_last_entry() {
    let mut rig = Rig::of(2);
    rig.nodes[1].replica = None;
    rig.request(
        0,
        ROOT,
        DbId::of(NAME),
        PersistentRequest::Commit { change: put("key", "in doubt") },
    );
    rig.settle();
    rig.nodes[0].replica = None;
    rig.restart(&[1]);
    rig.call(1, ROOT, PersistentRequest::Force).unwrap();
    rig.start(0);
    rig.start_generation(&[0, 1]);
    assert_eq!(rig.status(0).state, "limbo");

    let denied = rig.call(0, STRANGER, PersistentRequest::Export { first: true });
    assert_eq!((denied.unwrap_err().status, rig.status(0).transaction), (Status::DENIED, 1));
    rig.call(0, ROOT, PersistentRequest::Export { first: true }).unwrap();
    assert_eq!(rig.status(0).transaction, 2);
}

#[test]
fn a_draft_keeps_no_name_from_being_created() {
    let (mut rig, wanted) = (Rig::of(1), DbId::of("wanted"));
    rig.commit(grant(Rights::ADMINISTER)).unwrap();
    let (draft, create) =
        (Change::Draft { target: DbId::of(NAME) }, Change::Create { name: "wanted".into() });
    let changes = [(STRANGER, draft), (STRANGER, put("key", "planted")), (ROOT, create)];
    for (user, change) in changes {
        let reqid = rig.request(0, user, wanted, PersistentRequest::Commit { change });
        rig.settle();
        rig.take_reply(reqid).unwrap();
    }
    let databases = rig.status(0).databases;
    assert!(databases.iter().any(|it| it.name == "wanted" && it.records == 0));
}

#[test]
fn members_learn_the_format_that_they_all_can_apply() {
    assert_eq!(Rig::of(2).status(1).format, Some(LINKED_VERSION));
}

#[test]
fn a_mirror_mends_by_itself_a_copy_that_differs_and_a_record_that_is_lost() {
    let mut rig = Rig::of(1);
    rig.commit(put("key", "old")).unwrap();
    rig.nodes.push(Node { peers: vec![0], ..Node::default() });
    rig.start(1);
    rig.pass(secs(1));
    let lose_records = |rig: &mut Rig| {
        rig.nodes[1].disk.0.borrow_mut().tables.values_mut().for_each(|it| it.clear())
    };

    // The next write takes the record to be new, so the checksum goes wrong too.
    lose_records(&mut rig);
    rig.commit(put("key", "new")).unwrap();
    rig.pass(secs(1));
    assert!(rig.status(1).incident.unwrap().contains("differs from the cluster"));
    assert_eq!(rig.status(1).databases[0].checksum, rig.status(0).databases[0].checksum);

    lose_records(&mut rig);
    rig.skip(secs(3600));
    rig.pass(secs(4));
    assert_eq!(rig.get(1, "key"), "new");
}
