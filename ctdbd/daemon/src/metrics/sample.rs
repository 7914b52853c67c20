//! The metrics' names and meanings. Dashboards rely on the names, so each is spelled out here.

use std::fmt;

use ctdb_core::Counters;
use ctdb_protocol::Time;
use ctdb_protocol::admin::{Latency, Status};
use ctdb_replica::sites::report::SitesReport;
use ltdb::shared::Usage;
use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::admin::Report;
use crate::core::Core;
use crate::monitor::Turns;
use crate::persistent::ReplicaHandle;

/// One node's figures at one moment.
pub struct Sample {
    status: Status,
    persistent_serving: bool,
    sites: SitesReport,
    core: Counters,
    link: ctdb_link::Stats,
    store: Usage,
    latency: Latency,
    turns: Turns,
    unread_bytes: usize,
    databases: usize,
    log_lines_dropped: u64,
}

/// A name, a value, and the help text.
type Metric = (&'static str, u64, &'static str);

impl Sample {
    pub fn take(now: Time, core: &Core, report: Report, replica: &ReplicaHandle) -> Self {
        Self {
            status: report.status(now, core),
            persistent_serving: replica.serves(now),
            sites: replica.sites(),
            core: core.counters(),
            link: core.links().stats(),
            store: core.store().usage(),
            latency: report.monitor.latency.histogram(),
            turns: report.monitor.turns,
            unread_bytes: report.clients.unread_bytes,
            databases: core.catalog().attached(),
            log_lines_dropped: report.monitor.log.dropped(),
        }
    }

    /// The page, in the OpenMetrics text format.
    pub fn encode(&self) -> String {
        let mut registry = Registry::with_prefix("ctdb");
        let node = self.status.node.to_string();
        let labels = [("node", node), ("version", self.status.version.clone())];
        // This is a gauge, because readers of Prometheus's older format refuse the type `info`.
        (registry.sub_registry_with_labels(labels.map(|(k, v)| (k.into(), v.into())).into_iter()))
            .register("daemon_info", "This node's number and version", ConstGauge::new(1));
        for (name, value, help) in self.gauges().into_iter().chain(self.samba_gauges()) {
            registry.register(name, help, ConstGauge::new(value));
        }
        if let Some(last) = &self.status.last_recovery {
            let seconds = ConstGauge::new(last.duration_ms / 1e3);
            registry.register("last_recovery_seconds", "How long the last recovery took", seconds);
        }
        let [ever, recent] = [self.turns.longest(), self.turns.longest_recent()]
            .map(|turn| ConstGauge::new(turn.as_secs_f64()));
        registry.register("longest_turn_seconds", "The event loop's longest turn so far", ever);
        registry.register("longest_recent_turn_seconds", "Its longest in the last minute", recent);
        for (name, value, help) in self.counters() {
            registry.register(name, help, ConstCounter::new(value));
        }
        let help = "How long requests through the socket took, estimated from a sample";
        registry.register("request_seconds", help, Histogram(self.latency.clone()));
        super::sites::register(&mut registry, &self.sites);
        let mut page = String::new();
        text::encode(&mut page, &registry).expect("a string takes every write");
        page
    }

    #[rustfmt::skip]
    fn gauges(&self) -> Vec<Metric> {
        let Self { status, store, .. } = self;
        let healthy = status.nodes.iter().filter(|node| node.state == "ok").count();
        vec![
            ("serving", status.serving.into(), "1 if this node answers requests"),
            ("trouble", status.trouble.is_some().into(), "1 if storage or clients are in trouble"),
            ("persistent_serving", self.persistent_serving.into(), "1 if the persistent copy serves"),
            ("generation", status.generation, "The newest generation that this node knows"),
            ("nodes", status.nodes.len() as u64, "Nodes in the VNN map"),
            ("nodes_ok", healthy as u64, "Members in contact, this node included"),
            ("uptime_seconds", status.uptime_s, "How long the daemon has run"),
            ("clients", status.clients as u64, "Connected clients"),
            ("unread_bytes", self.unread_bytes as u64, "Memory for answers that clients have yet to read"),
            ("databases", self.databases as u64, "Databases that clients have attached"),
            ("ltdb_records", store.records, "Stored records, copies and tombstones included"),
            ("ltdb_bytes", store.bytes, "Room that the LTDB takes on the ramdisk"),
            ("condition_disagreements", status.disagreements.len() as u64, "Plug-ins that differ"),
        ]
    }

    #[rustfmt::skip]
    fn samba_gauges(&self) -> Vec<Metric> {
        let Some(samba) = &self.status.samba else { return Vec::new() };
        let file_bytes = samba.databases.iter().map(|database| database.file_bytes).sum();
        vec![
            ("samba_processes", samba.processes as u64, "Samba's processes that are connected"),
            ("samba_connections", samba.connections as u64, "Connections to the socket for Samba"),
            ("samba_databases", samba.databases.len() as u64, "Databases that Samba has attached"),
            ("samba_file_bytes", file_bytes, "The size of the tdb files that Samba maps"),
        ]
    }

    #[rustfmt::skip]
    fn counters(&self) -> Vec<Metric> {
        let Self { core, link, store, .. } = self;
        vec![
            ("bypass_reads", store.bypass_reads, "Bypass operations that changed nothing"),
            ("bypass_writes", store.bypass_writes, "Bypass operations that changed a record"),
            ("client_requests", core.client_requests, "Requests that came through the socket"),
            ("requests_sent", core.requests_sent, "Requests sent to other nodes"),
            ("requests_received", core.requests_received, "Requests from other nodes"),
            ("redirects", core.redirects, "Requests that came back redirected"),
            ("waits", core.waits, "Requests that had to wait at this node"),
            ("migrations_in", core.migrations_in, "Records that came to this node"),
            ("migrations_out", core.migrations_out, "Records that this node gave up"),
            ("copies_lent", core.copies_lent, "Read copies lent"),
            ("copies_revoked", core.copies_revoked, "Read copies taken back"),
            ("collected", core.collected, "Deleted records collected"),
            ("released", core.released, "Locks and pieces of dead clients released"),
            ("recoveries", core.recoveries, "Recoveries finished"),
            ("link_sent_datagrams", link.datagrams_sent, "Datagrams sent to other nodes"),
            ("link_sent_bytes", link.bytes_sent, "Bytes sent to other nodes"),
            ("link_received_datagrams", link.datagrams_received, "Datagrams accepted"),
            ("link_received_bytes", link.bytes_received, "Bytes accepted"),
            ("link_retransmissions", link.retransmissions, "Datagrams sent again"),
            ("link_rejected_datagrams", link.rejected, "Datagrams rejected, duplicates included"),
            ("log_dropped_lines", self.log_lines_dropped, "Lines lost to a slow log reader"),
        ]
    }
}

#[derive(Debug)]
struct Histogram(Latency);

impl EncodeMetric for Histogram {
    /// The encoder wants each bucket's own count, not the running total.
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        let Latency { buckets, count, sum_ns, .. } = &self.0;
        let totals = buckets.iter().map(|bucket| (bucket.le_ns as f64 / 1e9, bucket.count));
        let mut below = 0;
        let buckets: Vec<_> = (totals.chain([(f64::INFINITY, *count)]))
            .map(|(bound, total)| (bound, total - std::mem::replace(&mut below, total)))
            .collect();
        encoder.encode_histogram::<NoLabelSet>(*sum_ns as f64 / 1e9, *count, &buckets, None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}
