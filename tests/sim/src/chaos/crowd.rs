//! The run of a large seed: thousands of pieces, waiters and watchers, with no node lost.
//!
//! No search could put so many overlapping operations in order. So each crowd has a key of its own,
//! and a task whose outcome is known.

use std::collections::BTreeSet;

use ctdb_core::Command;
use fastrand::Rng;

use crate::history::{Action, History, Outcome};
use crate::random::{pick, up_to};
use crate::time::{ms, secs, us};
use crate::world::{ALWAYS, Act, Client, MUTEX, Network, Observation, Request, Setup, Sim};

/// The keys of the record with many pieces, of the mutex, and of the watched records. They are too
/// high to be checked after every step, which would take too long.
const HOARD: usize = 100;
const CONTESTED: usize = 101;
const SMALL: usize = 102;
const LARGE: usize = 103;
const TAKEN: usize = 104;

struct Crowd {
    random: Rng,
    sim: Sim,
    clients: Vec<Client>,
}

pub fn simulate(seed: u64) -> History {
    let mut random = Rng::with_seed(seed);
    let mut setup = Setup { seed, charges_work: true, ..Setup::of(random.usize(2..=3)) };
    setup.settings.slice = pick(&mut random, &[32, 128]);
    setup.settings.max_datagram = 9000;
    let mut sim = Sim::new(setup).started();
    let loss = pick(&mut random, &[0, 0, 1]);
    sim.network = Network { latency: us(50), jitter: us(20), loss, ..Network::default() };
    let clients = (0..random.usize(20..100)).map(|at| sim.connect(at % sim.setup.nodes)).collect();
    let mut crowd = Crowd { random, sim, clients };
    crowd.outlive_a_hoarder();
    let watchers = crowd.random.usize(2000..4000);
    crowd.watch(SMALL, watchers, 0);
    let watchers = 50 * crowd.sim.setup.nodes;
    crowd.watch(LARGE, watchers, 1 << 20);
    crowd.lose_a_record_to_samba();

    let Crowd { mut sim, clients, .. } = crowd;
    assert!(clients.iter().all(|&client| sim.is_connected(client)), "a client lost its daemon");
    sim.clean_up();
    assert_eq!(sim.exits, [], "the load has cost a node its membership");
    sim.history()
}

impl Crowd {
    /// A client dies with thousands of pieces, and with a mutex for which thousands of requests
    /// wait. Each of those must get the mutex, one at a time, and another client's piece must stay.
    fn outlive_a_hoarder(&mut self) {
        let hoarder = self.sim.connect(self.random.usize(..self.sim.setup.nodes));
        let kept = self.sim.must(self.clients[0], HOARD, Action::Append(ALWAYS));
        for _ in 0..self.random.usize(1000..5000) {
            self.sim.must(hoarder, HOARD, Action::Append(ALWAYS));
        }
        self.sim.must(hoarder, CONTESTED, Action::Append(MUTEX));
        let count = self.random.usize(1000..2000);
        let mut waiting =
            BTreeSet::from_iter(self.begin(count, CONTESTED, Request::waiting(MUTEX)));
        self.sim.observe(false);
        self.sim.disconnect(hoarder);
        self.disturb();

        let sim = &mut self.sim;
        let deadline = sim.now() + secs(20);
        while !waiting.is_empty() {
            assert!(sim.now() < deadline, "no progress: {} waiters get the mutex", waiting.len());
            // A holder keeps the mutex to the end of this span, in which a second grant would show.
            sim.run_for(us(200));
            let mut holders = Vec::new();
            while let Some(observation) = sim.next_observation() {
                if let Observation::Ended(client, id) = observation
                    && waiting.remove(&id)
                {
                    assert_eq!(sim.outcome(id), Some(&Outcome::Done), "{:?}", sim.error(id));
                    holders.push((client, id));
                }
            }
            assert!(holders.len() <= 1, "{holders:?} hold the mutex together");
            if let Some((client, id)) = holders.pop() {
                sim.begin(client, CONTESTED, Action::Remove(id));
            }
        }
        sim.run_for(secs(1));
        assert_eq!(sim.read(0, HOARD).1, [kept], "the hoarder's pieces stay, or another's went");
    }

    /// One store must reach every watcher.
    fn watch(&mut self, key: usize, count: usize, padding: usize) {
        let watches = self.begin_watches(key, count);
        self.disturb();
        let value =
            self.sim.must(self.clients[0], key, Request { padding, ..Action::Store.into() });
        let seen = Outcome::Read { value: Some(value), pieces: Vec::new() };
        watches.into_iter().for_each(|watch| assert_eq!(self.sim.wait(watch), seen));
    }

    /// Thousands of watchers must be told when Samba takes their record to another node.
    fn lose_a_record_to_samba(&mut self) {
        let watches = self.begin_watches(TAKEN, 3000);
        let owner = self.sim.dmaster(TAKEN).expect("a record with waiters is not in transit");
        let smbd = self.sim.start_smbd((owner + 1) % self.sim.setup.nodes);
        self.sim.perform(smbd, &[Act::Lock(TAKEN), Act::Release(Action::Store)]);
        watches.into_iter().for_each(|watch| _ = self.sim.wait(watch));
    }

    fn begin_watches(&mut self, key: usize, count: usize) -> Vec<u64> {
        self.sim.must(self.clients[0], key, Action::Store);
        let read = self.sim.must(self.clients[0], key, Action::Fetch);
        let rsn = Some(self.sim.rsn(read));
        self.begin(count, key, Request { rsn, wait_ms: 20_000, ..Action::Fetch.into() })
    }

    /// Has the clients begin `count` requests in turn, and gives those time to reach their record.
    fn begin(&mut self, count: usize, key: usize, request: Request) -> Vec<u64> {
        let clients = self.clients.iter().cycle().take(count);
        let ids = clients.map(|&client| self.sim.begin(client, key, request)).collect();
        self.sim.run_for(secs(1));
        ids
    }

    /// Makes some clients slow, and perhaps starts a recovery.
    fn disturb(&mut self) {
        for _ in 0..5 {
            let client = pick(&mut self.random, &self.clients);
            self.sim.keep_busy(client, up_to(&mut self.random, ms(500)));
        }
        if self.random.u8(..3) == 0 {
            self.sim.command(0, Command::Recover);
        }
    }
}
