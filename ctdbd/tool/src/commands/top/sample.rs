//! Asks every member for its figures, and turns two samples into rates.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use anyhow::Result;
use ctdb_protocol::admin::{Latency, Stats};
use ctdb_protocol::inquiry::{Blob, HotKey, Page, Question, Version};
use serde::Serialize;

use crate::admin::AdminClient;
use crate::commands::inspector::Inspector;

/// A sample scans the start of each node's LTDB, to see what the bypass changes. It stops after
/// this many records that the node owns, or this many slices.
const SCANNED_RECORDS: usize = 8192;
const SCANNED_SLICES: usize = 128;
const HOT_KEYS: usize = 50;

/// One screen of figures. It is also the command's JSON, which `docs/commands.md` describes.
#[derive(Default, Serialize)]
pub(crate) struct Frame {
    pub(crate) generation: u64,
    /// Why there are no figures.
    pub(crate) trouble: Option<String>,
    pub(crate) nodes: Vec<Rates>,
    pub(crate) total: Rates,
    pub(crate) hot_keys: Vec<KeyRates>,
    /// Whether `changes_per_s` covers every record.
    pub(crate) scanned_all: bool,
}

/// The load of one node, or with no `node` of all.
#[derive(Default, Serialize)]
pub(crate) struct Rates {
    pub(crate) node: Option<u8>,
    pub(crate) clients: u64,
    pub(crate) records: u64,
    pub(crate) ops_per_s: f64,
    pub(crate) bypass_share: Option<f64>,
    pub(crate) remote_per_s: f64,
    pub(crate) migrations_per_s: f64,
    pub(crate) waits_per_s: f64,
    pub(crate) p50_ns: Option<u64>,
    pub(crate) p99_ns: Option<u64>,
}

#[derive(Serialize)]
pub(crate) struct KeyRates {
    /// The database's name, or its id if no member knows the name.
    pub(crate) db: String,
    pub(crate) key: Blob,
    pub(crate) requests_per_s: f64,
    pub(crate) changes_per_s: f64,
}

type RecordName = (u64, Blob);

/// The counters of all members at one moment.
#[derive(Default)]
struct Sample {
    generation: u64,
    stats: BTreeMap<u8, (Instant, Stats)>,
    requests: Vec<HotKey>,
    versions: HashMap<RecordName, (Instant, u64)>,
    scanned_all: bool,
    names: BTreeMap<u64, String>,
}

pub(crate) struct Sampler {
    daemon: AdminClient,
    last: Sample,
}

impl Sampler {
    pub(crate) fn new(daemon: AdminClient) -> Self {
        Self { daemon, last: Sample::default() }
    }

    /// Returns the rates since the last call. A failure goes into the frame, since the next call
    /// may succeed.
    pub(crate) fn frame(&mut self) -> Frame {
        match self.sample() {
            Ok(sample) => {
                let before = std::mem::replace(&mut self.last, sample);
                compare(&before, &self.last)
            }
            Err(error) => Frame {
                generation: self.last.generation,
                trouble: Some(format!("{error:#}")),
                ..Frame::default()
            },
        }
    }

    fn sample(&self) -> Result<Sample> {
        let inspector = Inspector::start(&self.daemon)?;
        let (generation, names) = (inspector.generation.0, inspector.names()?);
        let mut sample = Sample { generation, names, scanned_all: true, ..Sample::default() };
        for &node in &inspector.members {
            let scan =
                inspector.pages(node, |generation, from| Question::Versions { generation, from });
            let (mut finished, mut budget) = (false, SCANNED_RECORDS);
            for page in scan.take(SCANNED_SLICES) {
                let (Page { items, next }, now) = (page?, Instant::now());
                (finished, budget) = (next.is_none(), budget.saturating_sub(items.len()));
                let seen =
                    items.into_iter().map(|Version { db, key, rsn }| ((db, key), (now, rsn)));
                sample.versions.extend(seen);
                if budget == 0 {
                    break;
                }
            }
            sample.scanned_all &= finished;
            sample.requests.extend(self.daemon.query::<Vec<_>>(Some(node), Question::HotKeys)?);
            let stats = self.daemon.query(Some(node), Question::Stats)?;
            sample.stats.insert(node, (Instant::now(), stats));
        }
        Ok(sample)
    }
}

fn compare(before: &Sample, after: &Sample) -> Frame {
    let (mut nodes, mut total) = (Vec::new(), Activity::default());
    for (&node, new) in &after.stats {
        let activity = Activity::between(before.stats.get(&node).unwrap_or(new), new);
        total.add(&activity);
        nodes.push(activity.rates(Some(node)));
    }
    Frame {
        generation: after.generation,
        trouble: None,
        nodes,
        total: total.rates(None),
        hot_keys: hot_keys(before, after),
        scanned_all: after.scanned_all,
    }
}

fn hot_keys(before: &Sample, after: &Sample) -> Vec<KeyRates> {
    let mut rates = BTreeMap::<(u64, &Blob), (f64, f64)>::new();
    for HotKey { db, key, per_s } in &after.requests {
        rates.entry((*db, key)).or_default().0 += per_s;
    }
    // A recovery raises RSNs without any change by a client, so only samples of one generation are
    // compared.
    for (name, &(now, rsn)) in
        after.versions.iter().filter(|_| before.generation == after.generation)
    {
        if let Some(&(then, old)) = before.versions.get(name).filter(|&&(_, old)| old < rsn) {
            rates.entry((name.0, &name.1)).or_default().1 =
                (rsn - old) as f64 / (now - then).as_secs_f64();
        }
    }
    let mut rates = Vec::from_iter(rates);
    rates.sort_by(|(_, a), (_, b)| b.0.max(b.1).total_cmp(&a.0.max(a.1)));
    let hot = |((db, key), (requests_per_s, changes_per_s)): ((u64, &Blob), _)| KeyRates {
        db: after.names.get(&db).cloned().unwrap_or_else(|| format!("{db:#018x}")),
        key: key.clone(),
        requests_per_s,
        changes_per_s,
    };
    rates.into_iter().take(HOT_KEYS).map(hot).collect()
}

/// What one node or several did between two samples, in figures that can be added up.
#[derive(Default)]
struct Activity {
    clients: u64,
    records: u64,
    bypassed: f64,
    requested: f64,
    remote: f64,
    migrations: f64,
    waits: f64,
    latency: Latency,
}

impl Activity {
    fn between((then, old): &(Instant, Stats), (now, new): &(Instant, Stats)) -> Self {
        type Counters = BTreeMap<String, u64>;
        let get = |counters: &Counters, name: &str| counters.get(name).copied().unwrap_or(0);
        let seconds = (*now - *then).as_secs_f64().max(f64::MIN_POSITIVE);
        // The counts of a node that has restarted are lower than before.
        let rate = |old, new, name| get(new, name).saturating_sub(get(old, name)) as f64 / seconds;
        let core = |name| rate(&old.core, &new.core, name);
        let store = |name| rate(&old.store, &new.store, name);
        let mut latency = new.latency.clone();
        latency.combine(&old.latency, u64::saturating_sub);
        Self {
            clients: get(&new.daemon, "clients"),
            records: get(&new.store, "records"),
            bypassed: store("bypass_reads") + store("bypass_writes"),
            requested: core("client_requests"),
            remote: core("requests_sent"),
            migrations: core("migrations_in"),
            waits: core("waits"),
            latency,
        }
    }

    fn add(&mut self, other: &Self) {
        self.clients = self.clients.saturating_add(other.clients);
        self.records = self.records.saturating_add(other.records);
        self.bypassed += other.bypassed;
        self.requested += other.requested;
        self.remote += other.remote;
        self.migrations += other.migrations;
        self.waits += other.waits;
        let sum = std::mem::replace(&mut self.latency, other.latency.clone());
        self.latency.combine(&sum, u64::saturating_add);
    }

    fn rates(&self, node: Option<u8>) -> Rates {
        let ops_per_s = self.bypassed + self.requested;
        let quantile = |share| self.latency.quantile(share).map(|span| span.as_nanos() as u64);
        Rates {
            node,
            clients: self.clients,
            records: self.records,
            ops_per_s,
            bypass_share: (ops_per_s > 0.0).then(|| self.bypassed / ops_per_s),
            remote_per_s: self.remote,
            migrations_per_s: self.migrations,
            waits_per_s: self.waits,
            p50_ns: quantile(0.5),
            p99_ns: quantile(0.99),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_of_any_size_add_up_without_overflow() {
        let mut stats = Stats::default();
        stats.daemon.insert("clients".into(), u64::MAX);
        stats.store.insert("records".into(), u64::MAX);
        let stats = [0, 1].map(|node| (node, (Instant::now(), stats.clone()))).into();
        let Rates { clients, records, .. } =
            compare(&Sample::default(), &Sample { stats, ..Sample::default() }).total;
        assert_eq!((clients, records), (u64::MAX, u64::MAX));
    }
}
