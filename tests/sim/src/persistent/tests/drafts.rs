//! Restores that are interrupted, and restores that are only slow.

use super::rig::*;

const DRAFT: DbId = DbId(7);
const SIZE: usize = 1 << 20;

fn submit(rig: &mut Rig, node: usize, db: DbId, change: Change) -> u32 {
    rig.request(node, ROOT, db, PersistentRequest::Commit { change })
}

fn commit(rig: &mut Rig, node: usize, db: DbId, change: Change) {
    let reqid = submit(rig, node, db, change);
    rig.settle();
    rig.take_reply(reqid).unwrap();
}

/// A cluster in which a client of node 1 has half filled a draft.
fn rig_in_restore(is_in_checkpoint: bool) -> Rig {
    let mut rig = Rig::of(3);
    commit(&mut rig, 1, DRAFT, Change::Draft { target: DbId::of(NAME) });
    commit(&mut rig, 1, DRAFT, put("key", vec![1; SIZE]));
    for node in (0..3).filter(|_| is_in_checkpoint) {
        rig.call(node, ROOT, PersistentRequest::Checkpoint).unwrap();
    }
    rig
}

#[test]
fn an_interrupted_restore_leaves_no_records_in_any_table_or_file() {
    let interruptions: [fn(&mut Rig); 4] = [
        |rig| rig.send(1, Event::Gone(ClientId(0))),
        |rig| {
            rig.nodes[1].replica = None;
            rig.start_generation(&[0, 2]);
        },
        |rig| {
            rig.start(1);
            rig.start_generation(&[0, 1, 2]);
        },
        |rig| rig.restart(&[0, 1, 2]),
    ];
    for (interrupt, is_in_checkpoint) in
        interruptions.iter().flat_map(|it| [(it, false), (it, true)])
    {
        let mut rig = rig_in_restore(is_in_checkpoint);
        interrupt(&mut rig);
        rig.pass(secs(3));
        for Node { disk, .. } in rig.nodes.iter_mut().filter(|it| it.replica.is_some()) {
            assert!(disk.0.borrow().tables.values().all(|table| table.is_empty()));
            for name in disk.list().unwrap() {
                assert!(disk.read(&name, 0, SIZE).unwrap().len() < SIZE, "{name} is large");
            }
        }
        assert_eq!(rig.status(0).transaction, 4, "one cleanup is enough");
    }
}

#[test]
fn a_slow_restore_outlives_other_clients_and_nodes() {
    let mut rig = rig_in_restore(true);
    rig.send(1, Event::Gone(ClientId(1)));
    rig.send(0, Event::Gone(ClientId(0)));
    for node in [0, 2] {
        rig.start(node);
        rig.start_generation(&[0, 1, 2]);
        rig.pass(secs(60));
    }
    commit(&mut rig, 1, DRAFT, put("more", ""));
}

#[test]
fn a_cleanup_spares_a_restore_that_has_overtaken_it() {
    for is_proposed in [false, true] {
        let (mut rig, next) = (rig_in_restore(false), DbId(8));
        rig.send(1, Event::Gone(ClientId(0)));
        submit(&mut rig, 0, next, Change::Draft { target: DbId::of(NAME) });
        if is_proposed {
            rig.step(0);
        }
        rig.step(1);
        rig.pass(secs(3));
        commit(&mut rig, 0, next, put("key", ""));
    }
}
