//! A crowd of clients with very many locks, waiters and watchers, which nobody else may notice.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ctdb_sim::secs;
use libctdb::{ByteRange, Client, Condition, Database, Event, Operation, Outcome, Queue};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::common::NODES;
use crate::rig::Rig;

const MUTEX: Condition = Condition::at_most(1);
/// How long any one stage may take.
const STAGE_TIMEOUT: Duration = secs(600);
/// The most memory that a daemon may ever have had, in kB. The watchers alone get several GB.
const MAX_MEMORY: u64 = 1 << 20;
/// A record has room for only so many pieces, so the locks are spread over files.
const LOCKS_PER_FILE: u64 = 90_000;

#[derive(clap::Args)]
pub struct Args {
    /// How many times 100 clients, 45,000 locks, 800 waiters and 600 watchers of 1 MiB
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=20))]
    scale: u64,
}

/// One client of the crowd. It holds a mutex from start to end, which shows that it lost nothing.
struct Member {
    db: Database,
    queue: Queue,
    mutex: String,
}

impl Args {
    pub fn run(self, rig: &mut Rig) -> Result<()> {
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
        let before = rig.settle()?;
        let crowd = (0..100 * self.scale as usize).map(|number| Member::join(rig, number));
        let mut crowd = crowd.collect::<Result<Vec<_>>>().context("the crowd cannot connect")?;
        self.outlive_a_hoarder(rig, &mut crowd)?;
        self.watch_a_large_store(rig, &mut crowd)?;
        for Member { db, mutex, .. } in &crowd {
            let released = db.remove(mutex.as_bytes(), MUTEX, b"");
            released.with_context(|| format!("a client has lost {mutex}"))?;
        }
        let recoveries = rig.settle()? - before;
        ensure!(recoveries == 0, "the load caused {recoveries} recoveries");
        (0..NODES).try_for_each(|node| check_memory(rig, node))
    }

    /// A client exits with all its byte-range locks, for some of which the crowd waits.
    fn outlive_a_hoarder(&self, rig: &mut Rig, crowd: &mut [Member]) -> Result<()> {
        let file = |lock: u64| format!("file{}", lock / LOCKS_PER_FILE);
        let range = |offset| ByteRange { handle: 1, offset, length: 1, exclusive: true };
        let (locks, waiters, start) = (45_000 * self.scale, 800 * self.scale, Instant::now());
        let hoarder = Client::connect_to(rig.cluster.socket(0))?.attach("load")?;
        for lock in 0..locks {
            hoarder.lock_range(file(lock).as_bytes(), range(lock))?;
            if lock % 1000 == 0 {
                ensure!(start.elapsed() < STAGE_TIMEOUT, "{lock} locks took {STAGE_TIMEOUT:?}");
                rig.watch(Duration::ZERO)?;
            }
        }
        println!("One client took {locks} locks in {:.1?}.", start.elapsed());

        for lock in 0..waiters {
            let (member, data) = (lock as usize % crowd.len(), range(lock).to_bytes());
            crowd[member].submit(&file(lock), Operation::Append(Condition::BYTE_RANGE, &data))?;
        }
        await_arrival(crowd, &file(0))?;
        let start = Instant::now();
        drop(hoarder);
        drain(rig, crowd, |outcome| matches!(outcome, Outcome::Done))?;
        println!("After its exit, {waiters} waiters got theirs in {:.1?}.", start.elapsed());
        Ok(())
    }

    fn watch_a_large_store(&self, rig: &mut Rig, crowd: &mut [Member]) -> Result<()> {
        let (db, watchers, value) = (crowd[0].db.clone(), 600 * self.scale, vec![7; 1 << 20]);
        db.fetch_locked(b"watched")?.store(b"")?;
        let watch = Operation::Watch(db.fetch(b"watched")?.rsn(), STAGE_TIMEOUT);
        for number in 0..watchers as usize {
            crowd[number % crowd.len()].submit("watched", watch)?;
        }
        await_arrival(crowd, "watched")?;
        let start = Instant::now();
        db.store(b"watched", &value)?;
        drain(rig, crowd, |it| matches!(it, Outcome::Record(it) if it.value() == Some(&value)))?;
        println!("A store of 1 MiB reached {watchers} watchers in {:.1?}.", start.elapsed());
        Ok(())
    }
}

impl Member {
    /// Nine clients in ten use node 0, so that one daemon has nearly the whole crowd.
    fn join(rig: &Rig, number: usize) -> Result<Self> {
        let node = if number % 10 == 9 { 1 + number / 10 % (NODES - 1) } else { 0 };
        let client = Client::builder().socket(rig.cluster.socket(node)).bypass(false).connect()?;
        let (db, mutex) = (client.attach("load")?, format!("mutex{number}"));
        db.append(mutex.as_bytes(), MUTEX, b"")?;
        Ok(Self { db: db.with_wait(STAGE_TIMEOUT), queue: client.queue()?, mutex })
    }

    fn submit(&mut self, key: &str, operation: Operation) -> Result<()> {
        self.queue.submit(0, &self.db, key.as_bytes(), operation)?;
        self.queue.flush();
        Ok(())
    }
}

/// Waits until the crowd's requests for `key` are at its record. A node sends them in order, so
/// they are once a later one is answered.
fn await_arrival(crowd: &[Member], key: &str) -> Result<()> {
    for Member { db, .. } in crowd {
        let probe = db.with_wait(Duration::ZERO).append(key.as_bytes(), Condition::BYTE_RANGE, b"");
        ensure!(matches!(probe, Err(libctdb::Error::Invalid(_))), "an empty range got {probe:?}");
    }
    Ok(())
}

/// Polls every queue in turn until all are empty. Each outcome must be `expected`.
fn drain(rig: &mut Rig, crowd: &mut [Member], expected: impl Fn(&Outcome) -> bool) -> Result<()> {
    let start = Instant::now();
    while crowd.iter().any(|member| member.queue.pending() > 0) {
        ensure!(start.elapsed() < STAGE_TIMEOUT, "requests are unanswered after {STAGE_TIMEOUT:?}");
        for member in crowd.iter_mut().filter(|member| member.queue.pending() > 0) {
            match member.queue.poll() {
                None => {}
                Some(Event::Completed(_, Ok(outcome))) if expected(&outcome) => {}
                Some(other) => {
                    bail!("the client with {} got {:.200}", member.mutex, format!("{other:?}"))
                }
            }
        }
        rig.watch(Duration::ZERO)?;
    }
    Ok(())
}

fn check_memory(rig: &Rig, node: usize) -> Result<()> {
    let pid = rig.cluster.pid(node).context("a daemon has ended")?;
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let peak: u64 = peak.context("the kernel gives no VmHWM")?.trim().parse()?;
    println!("Node {node} had at most {} MiB.", peak >> 10);
    ensure!(peak <= MAX_MEMORY, "node {node} had over {} MiB", MAX_MEMORY >> 10);
    Ok(())
}
