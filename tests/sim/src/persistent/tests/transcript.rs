//! Compares the messages of a commit with `transcripts/commit.txt`, which is there to be read.
//! `UPDATE_TRANSCRIPTS=1` rewrites that file, and keeps the comment at its top.

use ctdb_replica::format::FramedEntry;

use super::rig::*;

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/transcripts/commit.txt");

fn describe(message: &ReplicaMessage) -> String {
    let keys = |change: &Change| match change {
        Change::Write { steps } => String::from_utf8_lossy(steps[0].key()).into_owned(),
        other => panic!("the scenario only writes, but there is a {other:?}"),
    };
    match message {
        ReplicaMessage::Submit { transaction } => {
            format!("Submit put {}", keys(&transaction.change))
        }
        ReplicaMessage::Prepare { frame } => {
            let entry = FramedEntry::split(&mut frame.clone()).unwrap().entry;
            let numbered = entry.transactions.iter().zip(entry.previous.number + 1..);
            let list = numbered.map(|(it, number)| format!("{number}: put {}", keys(&it.change)));
            format!("Prepare [{}]", Vec::from_iter(list).join(", "))
        }
        other => format!("{other:?}"),
    }
}

/// Has the clients of these nodes each store a key at once, and returns what happens.
fn commit(rig: &mut Rig, writes: &[(usize, &'static str)]) -> String {
    let mut text = String::from("\n");
    rig.trace.clear();
    for &(node, key) in writes {
        text += &format!("client -> n{node}  put {key}\n");
        rig.request(node, ROOT, DbId::of(NAME), PersistentRequest::Commit { change: put(key, "") });
    }
    rig.settle();
    for (node, action) in &rig.trace {
        text += &match action {
            Action::Sync => format!("n{node} syncs its log\n"),
            Action::Send(to, _, message) => format!("n{node} -> n{to}  {}\n", describe(message)),
            Action::Reply(Body::Reply(Reply::Stored(number))) => {
                format!("n{node} -> client  Stored as transaction {number}\n")
            }
            Action::Reply(other) => panic!("a write has got {other:?}"),
        };
    }
    text
}

#[test]
fn a_commit_exchanges_the_messages_in_its_transcript() {
    let mut rig = Rig::of(3);
    let body = commit(&mut rig, &[(1, "alice")]) + &commit(&mut rig, &[(1, "bob"), (2, "carol")]);
    let expected = std::fs::read_to_string(PATH).unwrap();
    let comment = expected.split_inclusive('\n').take_while(|line| line.starts_with('#'));
    let actual = String::from_iter(comment) + &body;
    if std::env::var_os("UPDATE_TRANSCRIPTS").is_some_and(|value| value == "1") {
        return std::fs::write(PATH, actual).unwrap();
    }
    assert!(actual == expected, "UPDATE_TRANSCRIPTS=1 would change {PATH} to:\n{actual}");
}
