//! Linked databases, on two sites with 50 ms between them in each direction.
//!
//! The far site shares this machine's cores and disk with the near one, so it has only one node.
//! Commits are measured with it stopped too, which shows what linking costs the near site itself.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ctdb_tool::cluster::LocalCluster;
use ctdb_tool::persistent::{self as admin, sites};
use libctdb::{Client, Database, Transaction};

use super::persistent::{KEYS, Store, VALUE};
use super::threads::rate;
use crate::metric::{Metric, Samples};
use crate::plan::{NODES, System};
use crate::runner::Runner;
use crate::system::relay::Relay;

const LINKED: &str = "linked";
const UNLINKED: &str = "unlinked";
const DELAY: Duration = Duration::from_millis(50);
/// The two databases take this many turns each, so that a change in the disk's speed hits both.
const TURNS: u32 = 10;
const HOPS: usize = 100;
const DIFFERENCES: u64 = 100;
const TIMEOUT: Duration = Duration::from_secs(600);

struct Sites {
    near: LocalCluster,
    far: LocalCluster,
    relay: Relay,
}

pub fn run(runner: &mut Runner) {
    for system in runner.schedule(runner.options.rounds) {
        runner.with_disk_dir(system, |runner, dir| {
            let mut sites = Sites::start(dir.path(), &runner.daemon)?;
            let duration = Duration::from_millis(runner.options.millis);
            let measure_commits = |runner: &mut Runner, sites: &Sites, condition: &str| {
                for (count, who) in [(1, "1 client"), (32, "32 clients")] {
                    let case = format!("commits, {who}{condition}; share of unlinked");
                    runner.measure_system(&case, system, || {
                        let put = |db: &mut Database| db.put(&fastrand::u64(..).to_be_bytes());
                        sites.compare(count, duration, put)
                    });
                }
            };
            measure_commits(runner, &sites, "");
            runner.measure_system("reads, 1 client; share of unlinked", system, || {
                sites.compare(1, duration, |db| {
                    db.has(&fastrand::u64(..KEYS).to_be_bytes()).map(drop)
                })
            });
            runner.measure_system("a hop of 50 ms", system, || sites.hops());
            sites.far.down()?;
            measure_commits(runner, &sites, ", far site stopped");
            Ok(())
        });
    }
    for (system, records) in
        runner.selected(&[System::Ours]).into_iter().zip(runner.sizes(&[1_000_000]))
    {
        runner.with_disk_dir(system, |runner, dir| {
            let sites = Sites::start(dir.path(), &runner.daemon)?;
            runner.measure_system(&format!("a new site gets {records} records"), system, || {
                sites.fill(records)
            });
            let case = format!("mending {DIFFERENCES} of {records} records; share of the data");
            runner.measure_system(&case, system, || sites.mend(records));
            Ok(())
        });
    }
}

fn wait(mut is_done: impl FnMut() -> Result<bool>, pause: Duration) -> Result<Duration> {
    let start = Instant::now();
    while !is_done()? {
        ensure!(start.elapsed() < TIMEOUT, "the sites do not come to agree");
        thread::sleep(pause);
    }
    Ok(start.elapsed())
}

fn connect(cluster: &LocalCluster, node: usize) -> Result<Client> {
    Ok(Client::connect_to(cluster.socket(node))?)
}

impl Sites {
    fn start(dir: &Path, daemon: &Path) -> Result<Self> {
        let start = |name, nodes| {
            let mut cluster = LocalCluster::create(dir.join(name), nodes, daemon, |_| ())?;
            cluster.up()?;
            admin::wait_for(&connect(&cluster, 0)?, |status| status.copies.len() == nodes)?;
            sites::create(&connect(&cluster, 0)?, LINKED).map(|()| cluster)
        };
        let (near, far) = (start("near", NODES)?, start("far", 1)?);
        let relay = Relay::start(far.status(0)?.nodes.remove(0).address, DELAY)?;
        let (client, sites) = (connect(&near, 0)?, Self { near, far, relay });
        for mut db in [client.create_persistent(UNLINKED)?, client.attach(LINKED)?] {
            (0..KEYS).try_for_each(|key| db.put(&key.to_be_bytes()))?;
        }
        sites.link().map(|_| sites)
    }

    /// Links the sites, and returns how long they take to agree.
    fn link(&self) -> Result<Duration> {
        let (key, address) = ([7; 32], vec![self.relay.address.clone()]);
        sites::link(&connect(&self.far, 0)?, ("far", "near"), Vec::new(), &key, None)?;
        sites::link(&connect(&self.near, 0)?, ("near", "far"), address, &key, None)?;
        self.agree()
    }

    fn unlink(&self) -> Result<()> {
        sites::unlink(&connect(&self.near, 0)?, "far")?;
        sites::unlink(&connect(&self.far, 0)?, "near")
    }

    fn agree(&self) -> Result<Duration> {
        let [near, far] = [connect(&self.near, 0)?, connect(&self.far, 0)?];
        let checksum = |client| {
            let linked = admin::status(client)?.databases.into_iter().find(|it| it.name == LINKED);
            anyhow::Ok(linked.map(|it| it.checksum))
        };
        wait(|| Ok(checksum(&near)? == checksum(&far)?), Duration::from_millis(10))
    }

    /// The rate of `count` clients on the linked database, and its share of that on the other.
    fn compare(
        &self,
        count: usize,
        duration: Duration,
        once: fn(&mut Database) -> Result<()>,
    ) -> Result<Samples> {
        let clients = |name| {
            let attach = |n| Ok(connect(&self.near, n % NODES)?.attach(name)?);
            (0..count).map(attach).collect::<Result<Vec<_>>>()
        };
        let (mut both, mut rates) = ([clients(LINKED)?, clients(UNLINKED)?], [0.0; 2]);
        for _ in 0..TURNS {
            for (clients, sum) in both.iter_mut().zip(&mut rates) {
                *sum += rate(clients, duration / 2, once)?[0].1 / f64::from(TURNS);
                if !self.far.running().is_empty() {
                    self.agree()?;
                }
            }
        }
        Ok(vec![(Metric::OpsPerS, rates[0]), (Metric::Share, rates[0] / rates[1])])
    }

    /// Measures the time from a commit's acknowledgement until the far site shows it.
    fn hops(&self) -> Result<Samples> {
        let mut near = connect(&self.near, 0)?.attach(LINKED)?;
        let mut far = connect(&self.far, 0)?.attach(LINKED)?;
        let hop = |_| {
            let key = fastrand::u64(..).to_be_bytes();
            near.put(&key)?;
            Ok(wait(|| far.has(&key), Duration::from_micros(200))?.as_secs_f64())
        };
        let mut times = (0..HOPS).map(hop).collect::<Result<Vec<_>>>()?;
        times.sort_by(f64::total_cmp);
        Ok(vec![(Metric::P50, times[HOPS / 2]), (Metric::Worst, times[HOPS - 1])])
    }

    fn fill(&self, records: u64) -> Result<Samples> {
        self.unlink()?;
        let db = connect(&self.near, 0)?.attach(LINKED)?;
        for first in (0..records).step_by(1000) {
            let mut transaction = Transaction::new();
            for key in first..records.min(first + 1000) {
                transaction.store(&key.to_be_bytes(), &VALUE);
            }
            db.commit(&transaction)?;
        }
        Ok(vec![(Metric::Time, self.link()?.as_secs_f64())])
    }

    /// Changes records at both sites while they are unlinked, and so keep no backlog. Measures all
    /// the traffic, both ways, from the new link until they agree.
    fn mend(&self, records: u64) -> Result<Samples> {
        self.unlink()?;
        let both =
            [connect(&self.near, 0)?.attach(LINKED)?, connect(&self.far, 0)?.attach(LINKED)?];
        for (db, _) in both.iter().cycle().zip(0..DIFFERENCES) {
            db.store(&fastrand::u64(..records).to_be_bytes(), &VALUE.map(|byte| byte + 1))?;
        }
        let (before, time) = (self.relay.bytes(), self.link()?);
        let data = records * (size_of::<u64>() + VALUE.len()) as u64;
        let share = (self.relay.bytes() - before) as f64 / data as f64;
        Ok(vec![(Metric::Time, time.as_secs_f64()), (Metric::Share, share)])
    }
}
