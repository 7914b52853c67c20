//! Linked sites on random graphs, with partitions, restarts, wrong clocks, old disks and unlinking.

/// `LINKED_SEEDS=FIRST..END` runs other seeds.
#[test]
fn all_sites_agree_no_write_is_lost_silently_and_no_delete_is_undone() {
    let range = std::env::var("LINKED_SEEDS").unwrap_or("0..60".into());
    let (first, end) = range.split_once("..").expect("it is FIRST..END");
    let (mut totals, mut failed) = ([0; 5], Vec::new());
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        match std::panic::catch_unwind(|| ctdb_sim::persistent::linked::run(seed)) {
            Ok(it) => {
                let counts = [it.writes, it.losers, it.catch_ups, it.rollbacks, it.unlinks];
                totals = std::array::from_fn(|n| totals[n] + counts[n]);
            }
            Err(_) => failed.push(seed),
        }
        if failed.len() == 5 {
            break;
        }
    }
    println!("writes, losers, catch-ups, rollbacks and unlinks: {totals:?}");
    assert!(
        failed.is_empty(),
        "these seeds have failed, and LINKED_SEEDS replays them: {failed:?}"
    );
    assert!(!totals.contains(&0), "these seeds leave a case out");
}
