//! The performance targets, and the table that shows which of them a run has met.

use ctdb_platform::output::table;

use crate::metric::Metric::{self, Core, CpuPerOp, OpsPerS, Ramdisk, Resident, Time, Worst};
use crate::metric::times;
use crate::plan::Section::{
    self, Failover, Growth, Idle, Locks, Memory, Persistent, Recovery, Smb, Throughput,
};
use crate::plan::System::{self, Etcd, NoPolling, Ours, Redis, Samba};
use crate::results::Results;

use self::Goal::{AtLeast, AtMost};

#[derive(Clone, Copy)]
enum Goal {
    AtLeast(f64),
    AtMost(f64),
}

/// Names a row of the results, by its case and system.
type RowName = (&'static str, System);

/// A named goal for the first row's median or, if there is a second row, for the ratio of the two.
struct Target(String, Section, Metric, RowName, Option<RowName>, Goal);

fn targets() -> Vec<Target> {
    let faster = |case, samba, ratio| {
        let name = format!("{case}: ops/s, ours to samba's {samba}");
        Target(name, Throughput, OpsPerS, (case, Ours), Some((samba, Samba)), AtLeast(ratio))
    };
    let smb = |case, ratio| {
        let name = format!("smb, {case}: ops/s, ours to samba's");
        Target(name, Smb, OpsPerS, (case, Ours), Some((case, Samba)), AtLeast(ratio))
    };
    let against = |case, metric: Metric, ours, other, goal| {
        let name = format!("{case}: {}, {ours} to {other}'s", metric.heading());
        Target(name, Throughput, metric, (case, ours), Some((case, other)), goal)
    };
    let shorter = |section, case, metric: Metric, ratio| {
        let name = format!("{case}: {section} {}, samba's to ours", metric.heading());
        Target(name, section, metric, (case, Samba), Some((case, Ours)), AtLeast(ratio))
    };
    let scales = |name: &str, section, metric, large, small, goal| {
        Target(name.into(), section, metric, (large, Ours), Some((small, Ours)), goal)
    };
    let beats_etcd = |case, ratio| {
        let name = format!("{case}: ops/s, ours to etcd's");
        Target(name, Persistent, OpsPerS, (case, Ours), Some((case, Etcd)), AtLeast(ratio))
    };
    let locks = |case, rival @ (_, system), ratio| {
        let name = format!("{case}: ops/s, ours to {system}'s");
        Target(name, Locks, OpsPerS, (case, Ours), Some(rival), AtLeast(ratio))
    };
    let idle = |name: &str, metric, most| {
        Target(name.into(), Idle, metric, ("a daemon", Ours), None, AtMost(most))
    };
    let (large, huge) = ("100000 records", "1000000 records");
    let two_clients = |name, two, one| scales(name, Growth, OpsPerS, two, one, AtLeast(1.8));
    let memory = "memory: ours to samba's".into();
    vec![
        smb("open_own", 1.3),
        smb("create", 1.5),
        smb("open_shared", 1.5),
        smb("open_hot", 3.0),
        smb("read_hot", 1.0),
        smb("lock", 3.0),
        smb("oplock", 1.5),
        smb("listing", 2.0),
        faster("local-read", "local-read", 1.5),
        faster("local-write", "local-write", 1.5),
        faster("netbench", "netbench", 2.0),
        faster("create", "create", 4.0),
        against("create", OpsPerS, NoPolling, Samba, AtLeast(2.0)),
        against("create", CpuPerOp, NoPolling, Samba, AtMost(0.5)),
        against("pipeline", OpsPerS, Ours, Redis, AtLeast(1.0)),
        against("ring", OpsPerS, NoPolling, Samba, AtLeast(3.0)),
        faster("ring", "ring", 6.0),
        faster("spread", "spread", 3.0),
        faster("read-mostly", "read-mostly", 2.0),
        faster("hot", "hot", 1.5),
        shorter(Throughput, "hot", Worst, 5.0),
        shorter(Recovery, large, Time, 50.0),
        scales(
            "recovery: time, with ten times the records",
            Recovery,
            Time,
            huge,
            large,
            AtMost(10.0),
        ),
        shorter(Failover, "silent node", Worst, 10.0),
        scales(
            "failover: silent node to killed node",
            Failover,
            Worst,
            "silent node",
            "killed node",
            AtLeast(10.0),
        ),
        scales(
            "local-read: 1,000,000 records to 10,000",
            Growth,
            OpsPerS,
            "local-read, 1000000 records",
            "local-read, 10000 records",
            AtLeast(0.25),
        ),
        Target(memory, Memory, Ramdisk, (huge, Ours), Some((huge, Samba)), AtMost(1.25)),
        idle("idle: part of a core", Core, 0.005),
        idle("idle: resident memory", Resident, 20e6),
        two_clients(
            "local-read: two clients to one",
            "local-read, clients: 2",
            "local-read, clients: 1",
        ),
        two_clients(
            "local-write: two clients to one",
            "local-write, clients: 2",
            "local-write, clients: 1",
        ),
        beats_etcd("commits, 1 client", 1.0),
        beats_etcd("commits, 32 clients", 1.0),
        beats_etcd("reads, 1 client", 50.0),
        beats_etcd("reads, 32 clients", 50.0),
        scales(
            "catch-up: time, with ten times the records",
            Persistent,
            Time,
            "catch-up, 1000000 records",
            "catch-up, 100000 records",
            AtMost(10.0),
        ),
        locks("uncontended lock", ("uncontended lock", Etcd), 20.0),
        locks("contended lock", ("contended lock", Etcd), 20.0),
        locks("uncontended lock, Python", ("uncontended lock", Etcd), 20.0),
        locks("contended lock, Python", ("contended lock", Etcd), 20.0),
        locks("uncontended lock, Python", ("uncontended lock, Python", Redis), 3.0),
        locks("local read, Python", ("local read, Python", Redis), 3.0),
    ]
}

/// A table of the targets that were measured, if any was.
pub fn text(results: &Results) -> Option<String> {
    let mut lines = vec![["TARGET", "measured", "goal", ""].map(String::from).to_vec()];
    lines.extend(targets().into_iter().filter_map(|target| judge(target, results)));
    (lines.len() > 1).then(|| table(&lines, 1))
}

fn judge(target: Target, results: &Results) -> Option<Vec<String>> {
    let Target(name, section, metric, row, divisor, goal) = target;
    let median = |(case, system)| results.median(section, case, system, metric);
    let value = median(row)? / divisor.map_or(Some(1.0), median)?;
    let show = |value| if divisor.is_some() { times(value) } else { metric.format(value) };
    let (met, goal) = match goal {
        AtLeast(least) => (value >= least, format!("at least {}", show(least))),
        AtMost(most) => (value <= most, format!("at most {}", show(most))),
    };
    Some(vec![name, show(value), goal, if met { "met" } else { "MISSED" }.into()])
}
