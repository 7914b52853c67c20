//! The demo's scenarios in which a client on every node works as fast as it can.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ctdb_platform::output::{format_duration, format_number};
use indicatif::HumanCount;
use libctdb::{ByteRange, Database, Error, ShareMode};

use super::scenarios::{NODES, WRITER};
use crate::bench::{Limit, Measurements, Meter, Step, Trace};

/// Opens and closes files for a second: mostly a client's own, and sometimes one that all share.
pub(super) fn contend(nodes: &[Database; NODES]) -> Result<String> {
    const OWN: usize = 100;
    const SHARED: usize = 4;
    const SHARED_ONE_IN: u32 = 100;
    let files: Vec<_> = (0..SHARED + NODES * OWN).map(|file| format!("file-{file}")).collect();
    // The clients are threads, so they can tell without the database if two have a file at once.
    let in_use: Vec<_> = files.iter().map(|_| AtomicBool::new(false)).collect();
    let refusals = AtomicU64::new(0);

    let measured =
        measure_on_each_node(nodes, Limit::Time(Duration::from_secs(1)), |node, db, meter| {
            let (mut random, mut open) = (fastrand::Rng::new(), None::<usize>);
            let close = |file: usize| {
                in_use[file].store(false, SeqCst);
                Ok(db.close(files[file].as_bytes(), WRITER.handle)?)
            };
            meter.run::<1>(|_| {
                if let Some(file) = open.take() {
                    return close(file);
                }
                let file = match random.u32(..SHARED_ONE_IN) {
                    0 => random.usize(..SHARED),
                    _ => SHARED + node * OWN + random.usize(..OWN),
                };
                match db.open(files[file].as_bytes(), WRITER) {
                    Ok(()) if in_use[file].swap(true, SeqCst) => {
                        bail!("{} has two writers", files[file])
                    }
                    Ok(()) => open = Some(file),
                    Err(Error::Conflict(_)) if file < SHARED => _ = refusals.fetch_add(1, SeqCst),
                    Err(error) => return Err(error.into()),
                }
                Ok(())
            })?;
            open.map_or(Ok(()), close)
        })?;
    check_all_closed(&nodes[0], &files)?;
    Ok(format!(
        "{}\nOne open in {SHARED_ONE_IN} is of a shared file, and {} were refused. \
         No file had two writers, and none is left open.",
        describe(&measured),
        HumanCount(refusals.into_inner()),
    ))
}

/// Replays a trace once from each node, in a folder of that client's own, as dbench does.
pub(super) fn replay(
    nodes: &[Database; NODES],
    trace: &Trace,
    progress: &(impl Fn(u64, u64) + Sync),
) -> Result<String> {
    const PROGRESS_EVERY: u64 = 1024;
    let files: [Vec<_>; NODES] = std::array::from_fn(|node| {
        trace.paths.iter().map(|path| format!("{node}:{path}")).collect()
    });
    let steps = trace.steps.len() as u64;
    let measured = measure_on_each_node(nodes, Limit::Count(steps), |node, db, meter| {
        let each = |op: u64| {
            if op % PROGRESS_EVERY == PROGRESS_EVERY - 1 {
                progress(PROGRESS_EVERY, steps * NODES as u64);
            }
            let step = trace.steps[op as usize];
            let file = &files[node][step.file as usize];
            replay_step(db, file.as_bytes(), step, trace).with_context(|| format!("on {file:?}"))
        };
        meter.run::<1>(each).map(drop)
    })?;
    check_all_closed(&nodes[0], &files.concat())?;
    let locks = trace.ranges.len() as u64;
    Ok(format!(
        "{}\nEach made {} opens and {} byte-range locks, and nothing is left open or locked.",
        describe(&measured),
        HumanCount(steps / 2 - locks),
        HumanCount(locks),
    ))
}

/// A trace records no share modes or kinds of lock, so this uses ones that never conflict.
fn replay_step(db: &Database, file: &[u8], step: Step, trace: &Trace) -> libctdb::Result<()> {
    let handle = step.handle.into();
    match (step.range.map(|range| trace.ranges[range as usize]), step.takes) {
        (None, true) => db.open(file, ShareMode { handle, share: 7, ..WRITER }),
        (None, false) => db.close(file, handle),
        (Some((offset, length)), true) => {
            db.lock_range(file, ByteRange { handle, offset, length, exclusive: false })
        }
        (Some((offset, length)), false) => db.unlock_range(file, handle, offset, length),
    }
}

/// Runs `work` on a thread for each node, and adds up the measurements.
fn measure_on_each_node(
    nodes: &[Database; NODES],
    limit: Limit,
    work: impl Fn(usize, &Database, &mut Meter) -> Result<()> + Sync,
) -> Result<Measurements> {
    let measure = &|node: usize| -> Result<Measurements> {
        let (db, mut meter) = (&nodes[node], Meter::start(limit)?);
        let before = db.client().stats();
        work(node, db, &mut meter).with_context(|| format!("node {node}"))?;
        let (mut measured, after) = (meter.finish()?, db.client().stats());
        measured.routes = [after.bypass - before.bypass, after.socket - before.socket];
        Ok(measured)
    };
    thread::scope(|scope| {
        let threads: [_; NODES] = std::array::from_fn(|node| scope.spawn(move || measure(node)));
        let measured = threads.map(|it| it.join().map_err(|_| anyhow!("a client panicked"))?);
        Ok(Measurements::total(&measured.into_iter().collect::<Result<Vec<_>>>()?))
    })
}

fn check_all_closed(db: &Database, files: &[String]) -> Result<()> {
    files.iter().try_for_each(|file| {
        let record = db.fetch(file.as_bytes())?;
        ensure!(!record.exists(), "{file:?} is still in use: {record:?}");
        Ok(())
    })
}

fn describe(measured: &Measurements) -> String {
    format!(
        "{} operations, {} a second. Latency: median {}, p99 {}. Bypass: {:.1}%.",
        HumanCount(measured.ops),
        format_number(measured.ops_per_s),
        format_duration(measured.latency(50)),
        format_duration(measured.latency(99)),
        measured.bypass_share().unwrap_or(0.0) * 100.0,
    )
}
