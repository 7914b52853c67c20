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
fn the_seeds_reach_each_kind_of_request_that_the_library_makes_by_itself() {
    let undo = format!("Remove {{ condition: {:?}", ctdb_protocol::ConditionId::UNDO);
    let mut missing = vec![&undo[..], "Cancel {", "checked_at: Some", "lock_ms: 5000, after: Some"];
    let seed = (0..300).find(|&seed| {
        let (_, trace) = trace::record(|| chaos::run(seed));
        let sent = || trace.lines().filter(|line| line.contains(" sends "));
        missing.retain(|text| !sent().any(|line| line.contains(text)));
        missing.is_empty()
    });
    assert!(seed.is_some(), "no client sent {missing:?}");
}

#[test]
fn the_seeds_reach_an_outage_that_ends_in_a_takeover_by_challenge() {
    let takes_over = |seed| trace::record(|| chaos::run(seed)).1.contains("without an answer from");
    assert!((0..300).any(takes_over));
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
