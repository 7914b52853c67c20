//! One application on each node, which counts and publishes throughout a round of faults.
//!
//! An application whose client has never lost its daemon is a *survivor*. None of its increments
//! may be lost, and nor may any message between two of them. Each also counts in a persistent
//! database, where no increment that has succeeded may be lost, whoever made it.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ctdb_sim::{ms, secs};
use libctdb::{Client, Database, Delivery, Error, Subscription};

use crate::common::NODES;
use crate::rig::Rig;

/// Each application counts in this many bits of the one counter.
const BITS: usize = 12;
const MAX_STEPS: i64 = (1 << BITS) - 1;
const COUNTER: &[u8] = b"counter";
const PERSISTENT: &str = "counters";

/// One application's share of a counter.
struct Counter {
    node: usize,
    db: Database,
    /// How many increments have succeeded, and how many have an unknown outcome.
    counted: i64,
    in_doubt: i64,
}

struct App {
    node: usize,
    db: Database,
    subscription: Subscription,
    /// Whether each of its messages was published for certain.
    sent: Vec<bool>,
    /// The numbers of the messages that have come from each node.
    received: [Vec<usize>; NODES],
}

/// Runs `faults`, which must leave the cluster whole, and checks what the applications saw.
pub fn around(
    rig: &mut Rig,
    round: u32,
    faults: impl FnOnce(&mut Rig) -> Result<()>,
) -> Result<()> {
    let name = format!("round{}", round % 64);
    if round == 1 {
        Client::connect_to(rig.cluster.socket(0))?.create_persistent(PERSISTENT)?;
    }
    let apps = (0..NODES).map(|node| App::start(rig.cluster.socket(node), node, &name));
    let (mut apps, is_over) = (apps.collect::<Result<Vec<_>>>()?, AtomicBool::new(false));
    let mut counters = Vec::new();
    for name in [&name, PERSISTENT] {
        apps[0].db.client().attach(name)?.store(COUNTER, b"0")?;
        for &App { node, ref db, .. } in &apps {
            let db = db.client().attach(name)?;
            // Every node then has this value, so no loss brings an earlier round's back.
            db.increment(COUNTER, 0)?;
            counters.push(Counter { node, db, counted: 0, in_doubt: 0 });
        }
    }
    thread::scope(|scope| {
        let mut threads = Vec::new();
        threads.extend(apps.iter_mut().map(|app| scope.spawn(|| app.run(&is_over))));
        threads.extend(counters.iter_mut().map(|counter| scope.spawn(|| counter.run(&is_over))));
        let result = faults(rig);
        is_over.store(true, Ordering::Relaxed);
        threads.into_iter().try_for_each(|it| it.join().expect("no application panics")).and(result)
    })?;

    let judge = Client::connect_to(rig.cluster.socket(0))?;
    for counter in &counters {
        let sum = judge.attach(counter.db.name())?.increment(COUNTER, 0)?;
        counter.check(sum, counter.db.is_persistent() || apps[counter.node].is_survivor())?;
    }
    apps.retain(App::is_survivor);
    let sent: Vec<_> = apps.iter().map(|app| (app.node, app.sent.clone())).collect();
    for app in &mut apps {
        for (from, sent) in &sent {
            for number in (0..sent.len()).filter(|&number| sent[number]) {
                while app.received[*from].last() < Some(&number) && app.receive(secs(20))? {}
                let has_come = app.received[*from].binary_search(&number).is_ok();
                ensure!(
                    has_come || !app.is_survivor(),
                    "node {} lacks message {number} of node {from}",
                    app.node
                );
            }
        }
    }
    Ok(())
}

impl App {
    fn start(socket: &Path, node: usize, name: &str) -> Result<Self> {
        let builder = Client::builder().socket(socket).poll(Duration::ZERO);
        let client = builder.reconnect_timeout(ms(100)).connect()?;
        let (db, subscription) = (client.attach(name)?, client.subscribe(name)?);
        let (sent, received) = Default::default();
        Ok(Self { node, db, subscription, sent, received })
    }

    fn run(&mut self, is_over: &AtomicBool) -> Result<()> {
        while !is_over.load(Ordering::Relaxed) {
            thread::sleep(ms(fastrand::u64(..20)));
            let message = format!("{} {}", self.node, self.sent.len());
            self.sent.push(self.db.client().publish(self.db.name(), message.as_bytes()).is_ok());
            while self.receive(Duration::ZERO)? {}
        }
        Ok(())
    }

    /// Returns whether anything came.
    fn receive(&mut self, timeout: Duration) -> Result<bool> {
        match self.subscription.wait(timeout) {
            Ok(Some(Delivery::Message { message, .. })) => {
                let (from, number) =
                    str::from_utf8(&message)?.split_once(' ').context("it is torn")?;
                let (received, number) =
                    (&mut self.received[from.parse::<usize>()?], number.parse()?);
                // A sender that has reconnected is a new client, but its earlier node is gone by then.
                ensure!(
                    received.last() < Some(&number),
                    "message {number} of node {from} is out of order"
                );
                received.push(number);
            }
            Ok(Some(gap)) => ensure!(self.db.client().stats().losses > 0, "a survivor got {gap:?}"),
            Ok(None) | Err(_) => return Ok(false),
        }
        Ok(true)
    }

    /// Only a call to the daemon shows that the connection is still there.
    fn is_survivor(&self) -> bool {
        let client = self.db.client();
        client.publish("probe", b"").is_ok() && client.stats().losses == 0
    }
}

impl Counter {
    fn run(&mut self, is_over: &AtomicBool) -> Result<()> {
        while !is_over.load(Ordering::Relaxed) && self.counted + self.in_doubt < MAX_STEPS {
            thread::sleep(ms(fastrand::u64(..20)));
            match self.db.increment(COUNTER, 1 << (BITS * self.node)) {
                Ok(_) => self.counted += 1,
                Err(Error::OutcomeUnknown(_)) => self.in_doubt += 1,
                Err(Error::Unavailable(_)) => {}
                Err(other) => bail!("an increment got an error that no fault explains: {other}"),
            }
        }
        Ok(())
    }

    /// Unless the increments must have `lasted`, they may have gone with their node.
    fn check(&self, sum: i64, lasted: bool) -> Result<()> {
        let Self { node, counted, in_doubt, ref db } = *self;
        let (count, least) = (sum >> (BITS * node) & MAX_STEPS, if lasted { counted } else { 0 });
        ensure!(
            (least..=counted + in_doubt).contains(&count),
            "node {node} made {counted} increments in {}, and {in_doubt} in doubt, but {count} count",
            db.name()
        );
        Ok(())
    }
}
