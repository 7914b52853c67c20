//! Persistent databases, on disks that lose what was not synced.

/// `PERSISTENT_SEEDS=FIRST..END` runs other seeds.
#[test]
fn no_acknowledged_transaction_is_lost_and_no_stale_or_partial_one_is_seen() {
    let range = std::env::var("PERSISTENT_SEEDS").unwrap_or("0..40".into());
    let (first, end) = range.split_once("..").expect("it is FIRST..END");
    let run = |seed| {
        let tally = std::panic::catch_unwind(|| ctdb_sim::persistent::run(seed));
        tally.unwrap_or_else(|_| panic!("replay it with PERSISTENT_SEEDS={seed}..{}", seed + 1))
    };
    let tallies = (first.parse::<u64>().unwrap()..end.parse().unwrap()).map(run);
    let counts = tallies.map(|it| [it.commits, it.refusals, it.fetches, it.blackouts]);
    let totals = counts.fold([0; 4], |sum, it| std::array::from_fn(|n| sum[n] + it[n]));
    println!("commits, refusals, fetches and blackouts: {totals:?}");
    assert!(!totals.contains(&0), "these seeds leave a case out");
}
