//! Nodes whose map is a copy of the cluster's, or another cluster's.

use ctdb_core::{Fatal, Trouble};
use ctdb_sim::world::{Exit, Setup, Sim};
use ctdb_sim::{ms, secs};

/// Gives `nodes` a map of their own, which is another cluster's if `is_foreign`.
fn give_map(sim: &mut Sim, nodes: &[usize], is_foreign: bool) {
    if is_foreign { sim.foreign_map(nodes) } else { sim.separate_map(nodes) }
}

#[test]
fn a_node_with_another_map_never_serves_beside_members() {
    for (members, odd) in [(&[0][..], 1), (&[2], 0), (&[0, 1], 2)] {
        for is_foreign in [false, true] {
            let mut sim = Sim::new(Setup::of(3));
            give_map(&mut sim, &[odd], is_foreign);
            members.iter().for_each(|&node| sim.start(node));
            sim.expect_cluster(members);
            for _ in 0..2 {
                sim.start(odd);
                assert!(!sim.run_until(secs(4), |sim| sim.serves(odd) || !sim.is_cluster(members)));
                let (node, Exit::Fatal(why)) = sim.exits.remove(0) else { panic!() };
                assert_eq!((node, matches!(why, Fatal::Stranger(_))), (odd, is_foreign));
            }
        }
    }
}

#[test]
fn of_nodes_that_start_together_on_a_map_each_only_one_ever_serves() {
    for seed in 0..20 {
        let mut sim = Sim::new(Setup { seed, ..Setup::of(3) });
        (1..3).for_each(|node| give_map(&mut sim, &[node], seed % 2 == 0));
        for node in 0..3 {
            sim.start((node + seed as usize) % 3);
            sim.run_for(ms(5 * seed));
        }
        let serving = |sim: &Sim| (0..3).filter(|&node| sim.serves(node)).count();
        assert!(!sim.run_until(secs(6), |sim| serving(sim) > 1), "seed {seed}");
        assert_eq!((serving(&sim), sim.exits.len()), (1, 2), "seed {seed}");
    }
}

#[test]
fn a_larger_cluster_of_strangers_is_reported_and_stops_neither_a_member_nor_its_restart() {
    let mut sim = Sim::new(Setup::of(3));
    sim.foreign_map(&[1, 2]);
    sim.partition(&[0]);
    (0..3).for_each(|node| sim.start(node));
    sim.expect("both sides serve", |sim| (0..3).all(|node| sim.serves(node)));
    sim.heal();
    assert!(!sim.run_until(secs(10), |sim| !sim.is_cluster(&[0])));
    assert!(matches!(sim.status(0).trouble, Some(Trouble::Stranger(_))));
    sim.kill(0);
    sim.start(0);
    sim.expect_cluster(&[0]);
    assert_eq!(sim.exits, []);
}
