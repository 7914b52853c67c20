//! Many requests that wait for byte ranges, share modes and unique pieces, and their withdrawal.

use std::time::Duration;

use bytes::Bytes;
use ctdb_core::Settings;
use ctdb_protocol::message::{Body, Message, Op, Reply, Route, Status};
use ctdb_protocol::{ClientId, ConditionId, Image, Piece, Pieces, Rsn, Time};
use fastrand::Rng;
use ltdb::condition::{BuiltIn, ByteRange, ShareMode};
use ltdb::{Call, Record, Verdict, execute};

use crate::cluster::{Cluster, DB, client, peer, request};

/// A cluster whose records do not move, and whose turns have a small budget.
fn start() -> (Cluster, Bytes) {
    let cluster =
        Cluster::start(Settings { migrate_after: u16::MAX, slice: 16, ..Settings::default() });
    let key = cluster.key_of(0, "file");
    (cluster, key)
}

fn fetch(cluster: &mut Cluster, key: &Bytes) -> Image {
    match cluster.must(client(0, 9), key, Op::Fetch { after: None }) {
        Reply::Fetched { image, .. } => image,
        other => panic!("a fetch got {other:?}"),
    }
}

#[derive(Clone, Debug)]
struct Claim(ConditionId, Bytes);

impl Claim {
    fn range(handle: u64, offset: u64, length: u64, exclusive: bool) -> Self {
        let lock = ByteRange { handle, offset, length, exclusive };
        Self(ConditionId::BYTE_RANGE, lock.to_bytes().to_vec().into())
    }

    fn open(handle: u64, access: u32, share: u32) -> Self {
        Self(
            ConditionId::SHARE_MODE,
            ShareMode { handle, access, share }.to_bytes().to_vec().into(),
        )
    }

    fn append(&self) -> Op {
        Op::Append { condition: self.0, data: self.1.clone(), checked_at: None }
    }

    fn remove(&self) -> Op {
        Op::Remove { condition: self.0, data: self.1.clone(), piece: None }
    }
}

/// An append, by its ticket.
type Append = (u32, ClientId, Claim);

/// What must happen: after each change, every waiter is tried, oldest first.
#[derive(Default)]
struct Model {
    held: Vec<Append>,
    waiting: Vec<Append>,
}

impl Model {
    fn grant(&mut self) {
        for (ticket, client, claim) in std::mem::take(&mut self.waiting) {
            let pieces = Pieces::pack(self.held.iter().map(|(ticket, owner, claim)| Piece {
                owner: *owner,
                rsn: Rsn(0),
                ticket: *ticket,
                condition: claim.0,
                data: &claim.1,
            }));
            let op = Op::Append { condition: claim.0, data: &claim.1[..], checked_at: None };
            let call = Call { db: DB, client, ticket, op, in_doubt: None };
            let record = Record { pieces: &pieces, ..Record::default() };
            let verdict = execute(&record, &call, Time::ZERO, &BuiltIn).verdict;
            let list =
                if let Verdict::Done(_) = verdict { &mut self.held } else { &mut self.waiting };
            list.push((ticket, client, claim));
        }
    }
}

#[test]
fn waiters_are_granted_as_if_each_change_had_all_of_them_tried() {
    let ((mut cluster, key), mut model, mut rng) = (start(), Model::default(), Rng::with_seed(1));
    for _ in 0..6000 {
        if rng.usize(..80) >= model.held.len() + model.waiting.len() {
            let (owner, handle) = (client(0, rng.u32(..2)), rng.u64(..2));
            let claim = match rng.u8(..8) {
                0 => Claim(ConditionId::UNIQUE, vec![rng.u8(..2)].into()),
                1 => Claim::open(handle, rng.u32(..4), rng.u32(..4)),
                _ => Claim::range(handle, rng.u64(..6), rng.u64(..5), rng.u8(..3) > 0),
            };
            model.waiting.push((cluster.begin(owner, &key, claim.append()), owner, claim));
        } else if rng.u8(..5) == 0 && !model.waiting.is_empty() {
            let (ticket, owner, _) = model.waiting.remove(rng.usize(..model.waiting.len()));
            let cancel = Message::local(DB, ticket, Body::Cancel { key: key.clone() });
            cluster.cores[0].handle_client(cluster.now, owner, cancel);
            assert_eq!(cluster.wait(ticket), Reply::Error(Status::CANCELLED.into()));
        } else if !model.held.is_empty() {
            let (_, owner, claim) = model.held[rng.usize(..model.held.len())].clone();
            // A remove takes the oldest piece with the same handle and range.
            let id = |it: &Claim| match it.0 {
                ConditionId::BYTE_RANGE => it.1.slice(..ByteRange::ID_LEN),
                ConditionId::SHARE_MODE => it.1.slice(..ShareMode::ID_LEN),
                _ => it.1.clone(),
            };
            let oldest = model.held.iter().position(|it| it.1 == owner && id(&it.2) == id(&claim));
            model.held.remove(oldest.unwrap());
            cluster.must(owner, &key, claim.remove());
        }
        model.grant();
        // The first fetch is answered once the request before it has reached the record.
        fetch(&mut cluster, &key);
        cluster.run_until(|it| !it.cores[0].has_woken_waiters(DB, key.clone()));
        let image = fetch(&mut cluster, &key);
        let held: Vec<_> = image.pieces().map(|piece| piece.ticket).collect();
        assert_eq!(held, Vec::from_iter(model.held.iter().map(|it| it.0)));
    }
}

#[test]
fn a_release_tries_few_of_the_waiters_that_the_next_holder_blocks() {
    let kinds: [fn(u64) -> Claim; 5] = [
        |n| Claim::range(n, 5, 1, true),
        |n| Claim::range(n, n, 2000, true),
        |n| Claim::range(n, 0, 10, n < 100),
        |n| Claim::open(n, 3, 0),
        |_| Claim(ConditionId::UNIQUE, "name".into()),
    ];
    for claim in kinds {
        let ((mut cluster, key), owner) = (start(), client(0, 1));
        let tickets: Vec<_> =
            (0..1000).map(|n| cluster.begin(owner, &key, claim(n).append())).collect();
        cluster.run_until(|cluster| cluster.waiting(0, &key) == 999);
        let mut turns = 0;
        for (n, &ticket) in (0..50).zip(&tickets) {
            assert!(matches!(cluster.wait(ticket), Reply::Appended(_)));
            cluster.must(owner, &key, claim(n).remove());
            while cluster.cores[0].has_woken_waiters(DB, key.clone()) {
                cluster.step(Duration::ZERO, [0]);
                turns += 1;
            }
        }
        // Trying all the waiters would take 60 turns for each release.
        assert!(turns <= 100, "{turns} turns for {:?}", claim(0));
    }
}

#[test]
fn a_cancel_does_not_hide_that_an_untried_append_in_doubt_was_done() {
    let mutex = Claim(ConditionId::at_most(1), "mutex".into());
    for was_done in [true, false] {
        let ((mut cluster, key), local, remote) = (start(), client(0, 1), client(1, 1));
        cluster.must(local, &key, Op::Store { value: "value".into() });
        let ticket = cluster.begin(if was_done { remote } else { local }, &key, mutex.append());
        cluster.wait(ticket);
        let image = fetch(&mut cluster, &key);
        (0..500).for_each(|_| _ = cluster.begin(local, &key, Op::Fetch { after: Some(image.rsn) }));
        cluster.run_until(|cluster| cluster.waiting(0, &key) == 500);
        cluster.must(local, &key, Claim(ConditionId::ALWAYS, "wakes".into()).append());

        // Node 1 sends the append as it would after a recovery, behind all the woken watches.
        let mut again = request(&key, mutex.append());
        again.route = Route { client: remote, ticket, in_doubt: true, ..Route::default() };
        let (reqid, [dest, src]) = (u32::MAX, [0, 1].map(|node| cluster.cores[node].view().vnn));
        for body in [Body::Request(again), Body::Cancel { key: key.clone() }] {
            let message = Message { db: DB, dest, src, reqid, body };
            cluster.cores[1].links_mut().send(peer(0), |out| message.encode(out));
        }
        let replies = |cluster: &Cluster| -> Vec<Reply> {
            let messages = cluster.messages.lock().unwrap();
            let replies = messages.iter().filter_map(|message| match &message.body {
                Body::Reply(reply) if message.reqid == reqid => Some(reply.clone()),
                _ => None,
            });
            replies.collect()
        };
        cluster.run_until(|cluster| replies(cluster).len() == 2);
        match &replies(&cluster)[..] {
            [Reply::Parked, Reply::Appended(granted)] if was_done => {
                assert_eq!(granted.rsn, image.rsn)
            }
            [Reply::Parked, Reply::Error(it)] if !was_done => {
                assert_eq!(it.status, Status::CONFLICT)
            }
            other => panic!("the append got {other:?}"),
        }
    }
}

#[test]
fn all_the_remote_locks_and_waiting_requests_of_a_dead_client_go() {
    let ((mut cluster, file), doomed) = (start(), client(1, 1));
    let (mutex, lock) = (
        Claim(ConditionId::at_most(1), "mutex".into()),
        Op::FetchLocked { lock_ms: 60_000, after: None },
    );
    cluster.must(client(0, 1), &file, mutex.append());
    let keys: Vec<_> = (0..2500).map(|n| cluster.key_of(0, &format!("{n}/"))).collect();
    for key in &keys {
        cluster.must(client(0, 1), key, Op::Store { value: Bytes::new() });
        cluster.must(doomed, key, lock.clone());
        cluster.begin(doomed, &file, mutex.append());
    }
    cluster.run_until(|cluster| cluster.waiting(0, &file) == keys.len());

    cluster.cores[1].handle_disconnect(cluster.now, doomed);
    cluster.run_until(|cluster| cluster.cores.iter().all(|core| core.is_idle()));
    let mut records = cluster.cores[0].store().records();
    assert!(records.all(|(_, record)| record.header.guard.is_free(cluster.now)));
}
