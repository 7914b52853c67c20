//! Messages and files that no sound replica produces. None of them may end the daemon.

use ctdb_replica::format::{Database, Entry, FramedEntry, Item, Origin, Position, Transaction};

use super::rig::*;

/// The last message that node 0 has sent and `pick` accepts, with its generation and round.
fn last_sent<T>(rig: &Rig, pick: impl Fn(&ReplicaMessage) -> Option<T>) -> ((u64, u64), T) {
    let found = rig.trace.iter().rev().find_map(|step| match step {
        (0, Action::Send(_, round, message)) => Some((*round, pick(message)?)),
        _ => None,
    });
    found.unwrap()
}

fn send_to_node_1(rig: &mut Rig, (generation, round): (u64, u64), note: ReplicaMessage) {
    rig.send(1, Event::Note { from: id(0), generation, round, note });
}

/// Node 1 stops serving, and then returns by itself with its data.
#[track_caller]
fn assert_fails_and_returns(rig: &mut Rig) {
    assert_eq!(rig.status(1).state, "failed");
    rig.pass(secs(5));
    rig.commit(put("key", "after")).unwrap();
    assert_eq!(rig.get(1, "key"), "after");
}

fn prepare(previous: Position, transactions: usize) -> ReplicaMessage {
    let origin = Origin { node: id(0), life: INCARNATION, serial: u64::MAX };
    let transaction = Transaction { origin, user: ROOT, db: DbId::of(NAME), change: put("x", "") };
    let entry = Entry { previous, transactions: vec![transaction; transactions] };
    ReplicaMessage::Prepare { frame: FramedEntry::new(entry).frame.bytes().clone() }
}

#[test]
fn an_entry_that_does_not_follow_the_log_is_not_prepared() {
    let cases: [fn(Position) -> Vec<ReplicaMessage>; 4] = [
        |_| vec![prepare(Position::default(), 1)],
        |head| vec![prepare(Position { number: u64::MAX, ..head }, 1)],
        |head| vec![prepare(head, 0)],
        |head| vec![prepare(head, 1), prepare(head, 1)],
    ];
    for case in cases {
        let mut rig = Rig::of(2);
        let (round, head) = last_sent(&rig, |message| match message {
            ReplicaMessage::Prepare { frame } => FramedEntry::split(&mut frame.clone()).ok(),
            _ => None,
        });
        case(head.position()).into_iter().for_each(|it| send_to_node_1(&mut rig, round, it));
        assert_fails_and_returns(&mut rig);
    }
}

#[test]
fn a_term_with_too_many_members_for_the_ledger_is_not_recorded() {
    let mut rig = Rig::of(2);
    rig.start_generation(&[0, 1]);
    let (round, mut plan) = last_sent(&rig, |message| match message {
        ReplicaMessage::Plan { plan } => Some(plan.clone()),
        _ => None,
    });
    plan.term.members = vec![(id(1), 1); 1000];
    send_to_node_1(&mut rig, round, ReplicaMessage::Plan { plan });
    assert_fails_and_returns(&mut rig);
}

/// A cluster of one node, which starts from a checkpoint of one empty `database`.
fn start_from_checkpoint(position: Position, database: Database) -> Rig {
    let items = [Item::header(position), Item::Database { database }, Item::End { databases: 1 }];
    let mut rig = Rig::default();
    rig.nodes.push(Node::default());
    let bytes = items.map(|item| item.frame().bytes().clone()).concat();
    rig.nodes[0].disk.write("checkpoint", 0, &bytes).unwrap();
    rig.restart(&[0]);
    assert!(rig.status(0).serving);
    rig
}

#[test]
fn a_draft_whose_target_is_missing_cannot_be_adopted() {
    let draft = Database { id: DbId::of(NAME), target: Some(DbId(7)), ..Database::default() };
    let mut rig = start_from_checkpoint(Position::default(), draft);
    assert_eq!(rig.commit(Change::Adopt { checksum: 0 }).unwrap_err().status, Status::INVALID);
}

#[test]
fn transaction_numbers_do_not_wrap_around() {
    let database = Database { id: DbId::of(NAME), ..Database::default() };
    let mut rig = start_from_checkpoint(Position { number: u64::MAX, checksum: 0 }, database);
    assert!(rig.commit(put("key", "")).is_err());
}
