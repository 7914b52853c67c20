//! The metrics of linked sites, which have a label for the peer or the database.

use std::fmt;

use ctdb_replica::sites::report::{LinkReport, LinkedReport, SitesReport};
use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

/// One value for each value of a label.
#[derive(Debug)]
struct Labelled {
    kind: MetricType,
    label: &'static str,
    values: Vec<(String, f64)>,
}

impl EncodeMetric for Labelled {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        self.values.iter().try_for_each(|(name, value)| {
            let labels = [(self.label, name.as_str())];
            let mut encoder = encoder.encode_family(&labels)?;
            match self.kind {
                MetricType::Counter => encoder.encode_counter::<NoLabelSet, _, u64>(value, None),
                _ => encoder.encode_gauge(value),
            }
        })
    }

    fn metric_type(&self) -> MetricType {
        self.kind
    }
}

/// Adds nothing on a cluster that has never had a link or a linked database.
#[rustfmt::skip]
pub fn register(registry: &mut Registry, sites: &SitesReport) {
    if sites.id.is_none() {
        return;
    }
    let mut links = |name, help, value: fn(&LinkReport) -> Option<f64>| {
        let values = sites.links.iter().filter_map(|it| Some((it.peer.clone(), value(it)?))).collect();
        registry.register(name, help, Labelled { kind: MetricType::Gauge, label: "peer", values });
    };
    links("site_up", "1 if the link is up or catching up", |it| Some(f64::from(["up", "catching-up"].contains(&&*it.state))));
    links("site_lag_seconds", "How long ago this site had all that the peer had", |it| Some(it.lag_ms? as f64 / 1e3));
    links("site_backlog", "Commits that wait here for the peer", |it| Some(it.backlog as f64));
    links("site_needs_comparison", "1 if the peer lacks more than the backlog holds", |it| Some(it.needs_comparison.into()));

    let mut databases = |name, help, kind, value: fn(&LinkedReport) -> u64| {
        let values = sites.databases.iter().map(|it| (it.name.clone(), value(it) as f64)).collect();
        registry.register(name, help, Labelled { kind, label: "database", values });
    };
    databases("linked_conflicts", "Concurrent writes that have met here", MetricType::Counter, |it| it.conflicts);
    databases("linked_tombstones", "Deletes that are remembered", MetricType::Gauge, |it| it.tombstones);

    let count = |count: usize| prometheus_client::metrics::gauge::ConstGauge::new(count as u64);
    registry.register("sites_refused", "Callers turned away in the last minute", count(sites.refused.len()));
    registry.register("site_troubles", "Other troubles in `ctdb site status`", count(sites.troubles.len()));
}
