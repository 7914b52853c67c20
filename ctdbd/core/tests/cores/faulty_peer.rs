//! A daemon with a bug must not be able to crash the others.
//!
//! Three real cores serve random requests. One of them also sends copies of the messages that the
//! cluster has exchanged, to the wrong node, at the wrong time, and with the wrong numbers.

use std::collections::HashSet;
use std::mem::discriminant;
use std::time::Duration;

use ctdb_core::{Command, Settings, Violation};
use ctdb_protocol::message::{Body, Message, Op, Reply, Request, Route};
use ctdb_protocol::{ClientId, ConditionId, DbId, Peer, Rsn, Vnn};
use fastrand::Rng;

use crate::cluster::{Cluster, NODES, peer};

const FAULTY: usize = 2;

impl Cluster {
    fn make_request(&mut self, random: &mut Rng) {
        let (condition, data) = (ConditionId::at_most(1), || "piece".into());
        let op = match random.u8(..12) {
            0 => Op::Fetch { after: Some(Rsn(u64::MAX)) },
            1 => Op::FetchLocked { lock_ms: 5, after: None },
            2 => Op::Unlock,
            3 | 4 => Op::Store { value: data() },
            5 => Op::Delete,
            6 => Op::Append { condition, data: data(), checked_at: None },
            7 => Op::Remove { condition, data: data(), piece: None },
            _ => Op::Fetch { after: None },
        };
        let (node, key) = (random.usize(..NODES), vec![random.u8(..4)].into());
        let client = ClientId::new(peer(node).node, 1, random.u32(..2));
        let request = Request { key, op, timeout_ms: 10, wait_ms: 10, route: Route::default() };
        let message = Message::local(DbId(9), random.u32(..4), Body::Request(request));
        self.cores[node].handle_client(self.now, client, message);
    }

    fn send_wrong_message(&mut self, random: &mut Rng) {
        let messages = self.messages.lock().unwrap();
        let mut message = random.choice(&*messages).unwrap().clone();
        // A REQID near that of a recent message is likely to belong to a request that is under way.
        message.reqid =
            random.choice(messages.iter().rev().take(6)).unwrap().reqid + random.u32(..3);
        let to = peer(random.usize(..FAULTY));
        let vnn = |peer: Peer| self.map.roster.member(peer.node).map_or(Vnn::NONE, |it| it.vnn);
        message.dest = vnn(to);
        message.src = if random.u8(..10) > 0 { vnn(peer(FAULTY)) } else { vnn(to) };
        match &mut message.body {
            Body::RequestDmaster { dmaster, .. } => *dmaster = Vnn(vnn(to).0 + random.u32(..3)),
            Body::Reply(Reply::Fetched { lent, .. }) => *lent = true,
            _ => {}
        }
        self.cores[FAULTY].links_mut().send(to, |out| message.encode(out));
    }

    fn run(seed: u64, is_faulty: bool) -> Vec<Violation> {
        let random = &mut Rng::with_seed(seed);
        let settings = Settings {
            migrate_after: random.u16(..4),
            collect: Duration::from_millis(5),
            locations: 16,
            ..Settings::default()
        };
        let mut cluster = Self::start(settings);
        for _ in 0..1500 {
            cluster.make_request(random);
            if is_faulty && random.bool() {
                cluster.send_wrong_message(random);
            }
            if random.u8(..150) == 0 {
                cluster.cores[0].handle_command(cluster.now, Command::Recover);
            }
            cluster.step(Duration::from_millis(2), (0..NODES).filter(|_| random.u8(..4) > 0));
        }
        cluster.violations
    }
}

#[test]
fn wrong_messages_are_reported_and_crash_nobody() {
    let violations = (0..20).flat_map(|seed| Cluster::run(seed, true));
    let kinds: HashSet<_> = violations.map(|violation| discriminant(&violation)).collect();
    for expected in [
        Violation::WrongSource(Vnn::NONE),
        Violation::UnexpectedReply,
        Violation::UnexpectedReadCopy,
        Violation::BadHandover,
        Violation::SecondOwner,
    ] {
        assert!(kinds.contains(&discriminant(&expected)), "no run provoked {expected:?}");
    }
}

#[test]
fn correct_nodes_report_nothing() {
    assert_eq!(Vec::from_iter((0..3).flat_map(|seed| Cluster::run(seed, false))), []);
}
