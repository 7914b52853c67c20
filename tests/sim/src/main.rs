//! The `ctdb-sim` command: long runs, replays of single seeds, the growth figures, and planted bugs.

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use clap::builder::PossibleValuesParser;
use clap::{Parser, value_parser};
use ctdb_sim::planted::{PlantError, Workspace, all_bugs};
use ctdb_sim::{chaos, growth, trace};

/// A run stops after this many seeds have failed.
const MAX_FAILURES: u64 = 20;

/// Simulates CTDB clusters under faults, and checks their promises.
#[derive(Parser)]
enum Command {
    /// Runs many seeds, and names those that fail.
    Run {
        /// How many seeds to run.
        count: u64,
        /// The first seed.
        #[arg(long, default_value_t = 0)]
        from: u64,
        /// How many seeds to run at a time [default: one for each core].
        #[arg(long)]
        threads: Option<NonZeroUsize>,
        /// Stops at the first seed that fails.
        #[arg(long)]
        fail_fast: bool,
    },
    /// Runs one seed, and prints everything that happens.
    Replay {
        /// The seed.
        seed: u64,
    },
    /// Prints how traffic and recovery grow with the cluster.
    Growth {
        /// The sizes of the clusters.
        #[arg(default_values_t = [1, 2, 4, 8, 16, 32, 64], value_parser = value_parser!(u8).range(1..=64))]
        nodes: Vec<u8>,
    },
    /// Plants known bugs in a copy of the product, one at a time, and fails unless each is caught.
    Planted {
        /// The bugs to plant [default: all].
        #[arg(value_parser = PossibleValuesParser::new(all_bugs().map(|bug| bug.name)))]
        names: Vec<String>,
    },
}

fn main() -> ExitCode {
    let passed = match Command::parse() {
        Command::Run { count, from, threads, fail_fast } => {
            let threads = threads.or(thread::available_parallelism().ok());
            run(
                from,
                count,
                threads.map_or(1, NonZeroUsize::get),
                if fail_fast { 1 } else { MAX_FAILURES },
            )
        }
        Command::Replay { seed } => {
            let (result, text) = trace::record(|| chaos::run(seed));
            // A closed pipe is no error, since the reader may be `head`.
            let _ = io::stdout().write_all(text.as_bytes());
            result.is_ok()
        }
        Command::Growth { nodes } => {
            print_growth(&nodes);
            true
        }
        Command::Planted { names } => try_bugs(&names).unwrap_or_else(|error| {
            eprintln!("{error}");
            false
        }),
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(from: u64, count: u64, threads: usize, max_failures: u64) -> bool {
    // Panics are silenced, so that each failure is printed once, with its seed.
    std::panic::set_hook(Box::new(|_| {}));
    let [next, done, failures, operations, losses] = [0; 5].map(AtomicU64::new);
    let start = Instant::now();
    let work = || {
        while let place = next.fetch_add(1, Relaxed)
            && place < count
            && failures.load(Relaxed) < max_failures
        {
            let seed = from.wrapping_add(place);
            match chaos::run(seed) {
                Ok(history) => {
                    let lost = history.departures.iter().filter(|departure| departure.lost);
                    losses.fetch_add(lost.count() as u64, Relaxed);
                    operations.fetch_add(history.operations.len() as u64, Relaxed);
                }
                Err(why) => {
                    failures.fetch_add(1, Relaxed);
                    println!("seed {seed}: {}", why.summary());
                }
            }
            let done = done.fetch_add(1, Relaxed) + 1;
            if done.is_multiple_of(10_000) {
                eprintln!("{done} seeds in {:.0?}", start.elapsed());
            }
        }
    };
    thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let [done, failures, operations, losses] =
        [done, failures, operations, losses].map(AtomicU64::into_inner);
    println!(
        "{failures} of {done} seeds failed, in {:.1?}; the rest made {operations} operations and \
         lost {losses} nodes",
        start.elapsed()
    );
    failures == 0
}

/// Tries the bugs with these names, or all, and says whether each was caught.
fn try_bugs(names: &[String]) -> Result<bool, PlantError> {
    let (workspace, mut all_caught) = (Workspace::new()?, true);
    for bug in all_bugs().filter(|bug| names.is_empty() || names.iter().any(|it| it == bug.name)) {
        let result = workspace.try_bug(bug);
        all_caught &= matches!(result, Ok(Some(_)));
        match result {
            Ok(Some(failure)) => println!("caught  {}: {failure:.100}", bug.name),
            Ok(None) => println!("MISSED  {}: {:?} passed", bug.name, bug.caught_by),
            Err(error) => println!("ERROR   {}: {error}", bug.name),
        }
    }
    Ok(all_caught)
}

fn print_growth(sizes: &[u8]) {
    println!(
        "| Nodes | Messages per update | Idle datagrams/s per node | Idle kB/s per node \
         | Recovery | Its messages | Failover |\n|---|---|---|---|---|---|---|"
    );
    for &nodes in sizes {
        let growth = growth::measure(nodes.into());
        println!(
            "| {nodes} | {:.2} | {:.0} | {:.1} | {:.1?} | {} | {} |",
            growth.messages_per_update,
            growth.idle_datagrams,
            growth.idle_bytes / 1000.0,
            growth.recovery,
            growth.recovery_messages,
            growth.failover.map_or("-".into(), |time| format!("{time:.2?}")),
        );
    }
}
