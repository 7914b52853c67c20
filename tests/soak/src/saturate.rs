//! A healthy cluster on a machine with no CPU time to spare.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{hint, thread};

use anyhow::{Result, ensure};
use ctdb_sim::secs;
use libctdb::Client;

use crate::common::NODES;
use crate::rig::Rig;

#[derive(clap::Args)]
pub struct Args {
    /// For how long
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u64).range(1..=7200))]
    seconds: u64,
    /// How many threads spin for each core, beside a client of each node that never rests
    #[arg(long, default_value_t = 8)]
    spinners: u8,
}

impl Args {
    pub fn run(self, rig: &mut Rig) -> Result<()> {
        let spinners = usize::from(self.spinners) * thread::available_parallelism()?.get();
        let sockets: Vec<PathBuf> = (0..NODES).map(|at| rig.cluster.socket(at).into()).collect();
        let (before, over) = (rig.settle()?, &AtomicBool::new(false));
        let stores = thread::scope(|scope| {
            for _ in 0..spinners {
                scope.spawn(|| spin(over));
            }
            let floods = sockets.into_iter().map(|socket| scope.spawn(|| flood(socket, over)));
            let floods: Vec<_> = floods.collect();
            let watched = rig.watch(secs(self.seconds));
            over.store(true, Relaxed);
            watched?;
            floods.into_iter().map(|it| it.join().expect("a flood panicked")).sum::<Result<u64>>()
        })?;
        let recoveries = rig.settle()? - before;
        ensure!(recoveries == 0, "the load caused {recoveries} recoveries");
        println!(
            "No recovery in {} s, with {spinners} spinners and {stores} stores.",
            self.seconds
        );
        Ok(())
    }
}

fn spin(over: &AtomicBool) {
    while !over.load(Relaxed) {
        hint::spin_loop();
    }
}

fn flood(socket: PathBuf, over: &AtomicBool) -> Result<u64> {
    let (db, mut stores) = (Client::connect_to(socket)?.attach("flood")?, 0);
    while !over.load(Relaxed) {
        db.store(&fastrand::u16(..1000).to_be_bytes(), &[0; 100])?;
        stores += 1;
    }
    Ok(stores)
}
