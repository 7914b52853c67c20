//! What a node owes its clients before the others take its records over.

use std::time::Duration;

use ctdb_core::{Command, Settings};

use crate::cluster::{Cluster, client};

#[test]
fn a_node_that_leaves_gives_the_users_of_fair_locks_time_to_hear_of_it() {
    for (name, waits) in [("app:locks", true), ("app", false)] {
        let mut cluster = Cluster::start(Settings::default());
        let (now, before) = (cluster.now, cluster.cores[0].counters().recoveries);
        cluster.cores[2].handle_attach(now, client(2, 1), name.into()).unwrap();
        cluster.cores[2].handle_command(now, Command::Leave);
        cluster.run_until(|cluster| cluster.cores[0].counters().recoveries > before);
        let notice = cluster.now - cluster.left_at;
        assert!(cluster.left_at >= now);
        assert_eq!(notice >= Duration::from_millis(50), waits, "{notice:?}");
    }
}
