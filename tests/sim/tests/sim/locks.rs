//! Locks, pieces and the requests that wait for them.

use ctdb_sim::history::{Action, Outcome, Tenure};
use ctdb_sim::world::{Conduct, Errand, MUTEX, RecordKey, Request, Sim};
use ctdb_sim::{ms, secs};

use crate::{SLOW_MIGRATION, cluster, owning_client};

#[test]
fn a_store_under_a_lock_that_expired_before_the_record_moved_is_refused() {
    for holder in [0, 1] {
        let mut sim = cluster(3, 2);
        let first = owning_client(&mut sim, 0, 0);
        let value = sim.must(first, 0, Action::Store);
        let holder = sim.connect(holder);
        let lock = sim.must(holder, 0, Action::Lock(100));
        sim.run_for(ms(110));
        owning_client(&mut sim, 2, 0);
        assert_eq!(sim.call(holder, 0, Request::under(lock, Action::Store)), Outcome::NotLocked);
        assert_eq!(sim.read(0, 0).0, Some(value));
        sim.finish();
    }
}

#[test]
fn a_recovery_finishes_while_a_client_holds_one_lock_and_waits_for_another() {
    let mut sim = cluster(3, 2);
    let (client, doomed) = (owning_client(&mut sim, 0, 0), owning_client(&mut sim, 2, 1));
    let held = sim.must(client, 0, Action::Lock(60_000));
    sim.must(doomed, 1, Action::Lock(60_000));
    let wanted = sim.begin(client, 1, Action::Lock(60_000));
    sim.run_for(ms(10));
    sim.kill(2);
    assert!(matches!(sim.wait(wanted), Outcome::Read { .. }));
    sim.must(client, 0, Request::under(held, Action::Store));
    sim.finish();
}

#[test]
fn a_client_can_fetch_a_key_that_it_has_locked() {
    let mut sim = cluster(2, 2);
    for client in [owning_client(&mut sim, 0, 0), sim.connect(1)] {
        let lock = sim.must(client, 0, Action::Lock(60_000));
        let start = sim.now();
        sim.must(client, 0, Request { by_socket: true, ..Action::Fetch.into() });
        assert!(sim.now() - start < ms(1));
        sim.must(client, 0, Request::under(lock, Action::Unlock));
    }
    sim.finish();
}

#[test]
fn all_nodes_progress_on_one_key_with_few_redirects_and_short_waits() {
    for migrate_after in [0, 2] {
        let mut sim = cluster(7, migrate_after);
        let clients: Vec<_> = sim.all().into_iter().map(|node| sim.connect(node)).collect();
        let mut latest: Vec<_> = clients.iter().map(|&c| sim.begin(c, 0, Action::Fetch)).collect();
        let (end, mut updates) = (sim.now() + ms(100), [0; 7]);
        while sim.step(end) {
            for (node, id) in latest.iter_mut().enumerate() {
                let request = match (sim.outcome(*id), sim.operation(*id).action) {
                    (None, _) => continue,
                    (_, Action::Lock(_)) => Request::under(*id, Action::Store),
                    _ => Action::Lock(1000).into(),
                };
                updates[node] += u64::from(request.under.is_some());
                *id = sim.begin(clients[node], 0, Request { by_socket: true, ..request });
            }
        }
        assert!(updates.iter().all(|&count| count >= 10), "{updates:?}");
        let redirects: u64 = (0..7).map(|node| sim.core(node).counters().redirects).sum();
        assert!(redirects < 4 * updates.iter().sum::<u64>(), "{redirects} for {updates:?}");
        clients.into_iter().for_each(|client| sim.disconnect(client));
        let waits = sim.finish().operations.into_iter().map(|op| op.end - op.start);
        assert!(waits.max() < Some(20_000_000));
    }
}

#[test]
fn waiters_on_many_nodes_are_granted_in_order() {
    let mut sim = Sim::serving(4);
    let mut queue = Vec::new();
    for node in [2, 0, 3, 1, 0, 2] {
        let client = sim.connect(node);
        queue.push((client, sim.begin(client, 0, Request::waiting(MUTEX))));
        sim.run_for(ms(5));
    }
    for (client, piece) in queue {
        assert_eq!(sim.wait(piece), Outcome::Done);
        sim.must(client, 0, Action::Remove(piece));
    }
    sim.finish();
}

#[test]
fn a_waiter_gets_a_dead_nodes_mutex_while_the_survivors_mutexes_stand() {
    let mut sim = cluster(3, SLOW_MIGRATION);
    let (doomed, waiter) = (owning_client(&mut sim, 2, 0), sim.connect(0));
    sim.must(doomed, 0, Action::Append(MUTEX));
    sim.must(doomed, 1, Action::Store);
    owning_client(&mut sim, 2, 1);
    let standing = sim.must(waiter, 1, Action::Append(MUTEX));
    let wanted = sim.begin(waiter, 0, Request::waiting(MUTEX));
    sim.run_for(secs(1));
    sim.kill(2);
    assert_eq!(sim.wait(wanted), Outcome::Done);
    assert_eq!(sim.read(1, 1).1, [standing]);
    sim.finish();
}

#[test]
fn a_lock_that_expires_while_the_daemon_is_kept_out_goes_to_its_first_waiter() {
    let mut sim = Sim::serving(1);
    let [holder, first, second] = [0; 3].map(|node| sim.connect(node));
    sim.must(holder, 0, Action::Lock(100));
    let earlier = sim.begin(first, 0, Action::Lock(1000));
    sim.run_for(ms(10));
    sim.store(0).client_enter(&RecordKey::of(0).borrowed());
    let later = sim.begin(second, 0, Action::Lock(1000));
    sim.run_for(ms(200));
    sim.store(0).client_leave(&RecordKey::of(0).borrowed());
    sim.wait(earlier);
    assert_eq!(sim.outcome(later), None);
    sim.finish();
}

#[test]
fn a_waiting_append_with_no_timeout_for_locks_still_waits_out_a_lock_that_the_bypass_meets() {
    let mut sim = Sim::serving(1);
    let (holder, waiter) = (sim.connect(0), sim.connect(0));
    sim.must(holder, 0, Action::Lock(100));
    sim.must(waiter, 0, Request { timeout_ms: 0, ..Request::waiting(MUTEX) });
    sim.finish();
}

#[test]
fn a_time_to_live_outlasts_the_loss_of_another_node_and_the_line_keeps_its_order() {
    let mut sim = cluster(3, 0);
    let (wait, conduct, ttl) = (secs(60), Conduct::Watches, Some(ms(200)));
    let errand = Errand { key: 0, shared: false, ttl, wait, hold: ms(10), rounds: 1, conduct };
    let line = [(2, ms(10)), (0, secs(6)), (2, ms(10)), (1, ms(10)), (0, ms(10)), (1, ms(10))];
    for (node, hold) in line {
        sim.start_locker(node, Errand { hold, ..errand });
        sim.run_for(ms(1));
    }
    sim.expect("the second in line is granted", |sim| sim.tenures().len() == 2);
    sim.cut_power(2);
    sim.expect("the survivors are granted", |sim| sim.tenures().len() == 5);
    assert!(sim.tenures().is_sorted_by_key(|tenure| tenure.asked));
    assert!(sim.tenures()[2].granted - sim.tenures()[1].granted >= secs(6).as_nanos() as u64);
    sim.finish();
}

#[test]
fn the_checker_finds_overlaps_falling_tokens_and_overtaking_and_lets_readers_overlap() {
    let tenure = |shared, token, [asked, in_line, granted, believed]: [u64; 4]| Tenure {
        key: 0,
        shared,
        token,
        asked,
        in_line,
        granted,
        believed,
    };
    for (shared, token, times, fault) in [
        (false, 6, [12, 13, 21, 30], ""),
        (true, 6, [12, 13, 14, 30], ""),
        (false, 6, [12, 13, 19, 30], "held after"),
        (false, 4, [21, 22, 23, 21], "held after"),
        (true, 4, [12, 13, 14, 15], "got ahead"),
        (true, 5, [12, 13, 21, 30], "one token"),
    ] {
        let pair = [tenure(true, 5, [10, 11, 11, 20]), tenure(shared, token, times)];
        let found = Tenure::check_all(&pair).err().unwrap_or_default();
        assert!(found.contains(fault) && found.is_empty() == fault.is_empty(), "{found}");
    }
}

#[test]
fn a_holder_whose_daemon_is_stopped_hears_of_it_before_a_rival_is_granted() {
    let mut sim = cluster(3, 0);
    let (wait, hold, conduct) = (secs(60), secs(5), Conduct::Watches);
    let errand = Errand { key: 0, shared: false, ttl: None, wait, hold, rounds: 1, conduct };
    sim.start_locker(2, errand);
    sim.run_for(ms(10));
    sim.start_locker(0, errand);
    sim.pause(2);
    sim.run_for(secs(4));
    let &[holder, rival] = sim.tenures() else { panic!("{:?}", sim.tenures()) };
    assert!(holder.granted < holder.believed && holder.believed < rival.granted);
    sim.finish();
}
