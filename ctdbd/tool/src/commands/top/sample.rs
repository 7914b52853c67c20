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
/// A node's counters, and when they were read.
type Reading = (Instant, Stats);

/// The counters of all members at one moment.
#[derive(Default)]
struct Sample {
    generation: u64,
    stats: BTreeMap<u8, Reading>,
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
    let intervals: Vec<_> = (after.stats.iter())
        .map(|(node, new)| (before.stats.get(node).unwrap_or(new), new))
        .collect();
    let nodes = after.stats.keys().zip(intervals.chunks(1));
    Frame {
        generation: after.generation,
        trouble: None,
        nodes: nodes.map(|(&node, interval)| rates(Some(node), interval)).collect(),
        total: rates(None, &intervals),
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

/// Adds up what some nodes did, each between an older and a newer reading.
fn rates(node: Option<u8>, intervals: &[(&Reading, &Reading)]) -> Rates {
    let get = |counters: &BTreeMap<String, u64>, name| counters.get(name).copied().unwrap_or(0);
    let (mut sum, mut bypassed) = (Rates { node, ..Rates::default() }, 0.0);
    let mut latency = Latency::default();
    for ((then, old), (now, new)) in intervals {
        let seconds = (*now - *then).as_secs_f64().max(f64::MIN_POSITIVE);
        // The counts of a node that has restarted are lower than before.
        let rate = |old, new, name| get(new, name).saturating_sub(get(old, name)) as f64 / seconds;
        let core = |name| rate(&old.core, &new.core, name);
        let store = |name| rate(&old.store, &new.store, name);
        sum.clients = sum.clients.saturating_add(get(&new.daemon, "clients"));
        sum.records = sum.records.saturating_add(get(&new.store, "records"));
        bypassed += store("bypass_reads") + store("bypass_writes");
        sum.ops_per_s += core("client_requests");
        sum.remote_per_s += core("requests_sent");
        sum.migrations_per_s += core("migrations_in");
        sum.waits_per_s += core("waits");
        // An empty histogram has no buckets to add to, so the sum so far is added to this node's.
        let others = std::mem::replace(&mut latency, new.latency.clone());
        latency.combine(&old.latency, u64::saturating_sub);
        latency.combine(&others, u64::saturating_add);
    }
    sum.ops_per_s += bypassed;
    sum.bypass_share = (sum.ops_per_s > 0.0).then(|| bypassed / sum.ops_per_s);
    let quantile = |share| latency.quantile(share).map(|time| time.as_nanos() as u64);
    Rates { p50_ns: quantile(0.5), p99_ns: quantile(0.99), ..sum }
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
