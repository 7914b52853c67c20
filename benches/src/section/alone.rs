//! The sections that are about this database alone.

use ctdbd::tool::bench::Workload;

use super::NODES;
use crate::report::Metric;
use crate::session::Session;
use crate::system::System;

pub fn placement(session: &mut Session) {
    let workloads =
        [Workload::Private, Workload::Spread, Workload::Hot, Workload::Shifting, Workload::Ring];
    for system in session.turns(session.options.rounds) {
        session.on(system, NODES, |session, cluster| {
            for workload in workloads {
                if session.wants(workload) {
                    let job = session.job(workload, cluster, NODES);
                    session.take(&workload.to_string(), cluster, || cluster.run(&job));
                }
            }
        });
    }
}

pub fn growth(session: &mut Session) {
    for system in session.turns(session.options.rounds) {
        records(session, system);
        nodes(session, system);
        pieces_and_clients(session, system);
    }
}

/// On one node, which has every record, and so fills quickly.
fn records(session: &mut Session, system: System) {
    for records in session.sizes(&[10_000, 100_000, 1_000_000, 10_000_000]) {
        session.on(system, 1, |session, cluster| {
            session.take(&format!("fill, {records} records"), cluster, || {
                let mut samples = cluster.fill(records)?;
                samples.push((Metric::Ramdisk, cluster.space() as f64));
                Ok(samples)
            });
        });
        session.on(system, 1, |session, cluster| {
            let mut job = session.job(Workload::LocalRead, cluster, 1);
            job.keys = records;
            session.take(&format!("local-read, {records} records"), cluster, || cluster.run(&job));
        });
    }
}

/// With one client, so that the machine's cores are not what is measured.
fn nodes(session: &mut Session, system: System) {
    for nodes in [1, 2, 4, 8] {
        session.on(system, nodes, |session, cluster| {
            for (workload, used) in [(Workload::Ring, nodes), (Workload::Create, 1)] {
                let job = session.job(workload, cluster, used);
                session.take(&format!("{workload}, nodes: {nodes}"), cluster, || cluster.run(&job));
            }
        });
    }
}

fn pieces_and_clients(session: &mut Session, system: System) {
    session.on(system, NODES, |session, cluster| {
        for pieces in [1, 10, 100, 1000] {
            let mut job = session.job(Workload::Pieces, cluster, 1);
            job.pieces = pieces;
            session.take(&format!("pieces: {pieces}"), cluster, || cluster.run(&job));
        }
        for workload in [Workload::LocalRead, Workload::LocalWrite] {
            for clients in [1, 2] {
                let mut job = session.job(workload, cluster, 1);
                job.addresses = vec![job.addresses[0].clone(); clients];
                session.take(&format!("{workload}, clients: {clients}"), cluster, || {
                    cluster.run(&job)
                });
            }
        }
    });
}
