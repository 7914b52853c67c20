//! Seeded runs, in which the cluster, the workload and the faults are drawn at random.

use ctdb_sim::{chaos, trace};

fn keep_every_promise(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        if let Err(why) = chaos::run(seed) {
            panic!("{why}\nTo see it: cargo run --bin ctdb-sim -- replay {seed}");
        }
    }
}

#[test]
fn the_first_500_seeds_keep_every_promise() {
    keep_every_promise(0..500);
}

#[test]
fn the_next_500_seeds_keep_every_promise() {
    keep_every_promise(500..1000);
}

#[test]
fn a_seed_replays_exactly() {
    let replay = |seed| trace::record(|| chaos::run(seed));
    let runs: Vec<_> = (0..10).map(replay).collect();
    for (seed, run) in (0..).zip(&runs) {
        assert!(*run == replay(seed), "seed {seed} went another way");
        assert!(run.0 == chaos::run(seed), "tracing changed seed {seed}");
    }
    assert!(runs[0] != runs[1]);
    assert!(runs.iter().any(|(_, trace)| trace.contains("RequestDmaster {")));
}
