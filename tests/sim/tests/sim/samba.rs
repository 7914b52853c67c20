//! Processes that work in their node's files as smbd does, beside the library's clients.

use ctdb_core::Command;
use ctdb_sim::history::{Action, Outcome};
use ctdb_sim::world::Act::{self, Lock, Probe, Read, Release, Work};
use ctdb_sim::world::{Error, MUTEX, Request, Setup, Sim};
use ctdb_sim::{ms, secs, us};

use crate::{at_each_step, cluster, owning_client};

const STORE: [Act; 2] = [Lock(0), Release(Action::Store)];

#[test]
fn a_lock_is_released_while_a_checkout_of_the_same_node_waits_for_it() {
    for node in [0, 1] {
        let mut sim = cluster(2, u16::MAX);
        owning_client(&mut sim, 0, 0);
        let (client, smbd) = (sim.connect(node), sim.start_smbd(node));
        sim.must(client, 0, Action::Store);
        let lock = sim.must(client, 0, Action::Lock(60_000));
        sim.give(smbd, &[Lock(0), Release(Action::Unlock)]);
        sim.run_for(ms(20));
        let store = Request { by_socket: true, ..Request::under(lock, Action::Store) };
        let value = sim.must(client, 0, store);
        assert_eq!(sim.perform(smbd, &[]), Some(value));
        sim.finish();
    }
}

#[test]
fn requests_that_wait_for_a_chain_keep_their_order() {
    let mut sim = Sim::serving(1);
    let (smbd, first, second) = (sim.start_smbd(0), sim.connect(0), sim.connect(0));
    sim.perform(smbd, &[Lock(0)]);
    let older = sim.begin(first, 0, Action::Append(MUTEX));
    sim.run_for(ms(100));
    sim.perform(smbd, &[Release(Action::Store)]);
    assert_eq!(sim.call(second, 0, Action::Append(MUTEX)), Outcome::Conflict(Some(older)));
    sim.finish();
}

#[test]
fn a_request_times_out_at_a_chain_that_stays_locked() {
    let mut sim = Sim::serving(1);
    let (smbd, client) = (sim.start_smbd(0), sim.connect(0));
    sim.perform(smbd, &[Lock(0)]);
    let store = sim.begin(client, 0, Request { timeout_ms: 2000, ..Action::Store.into() });
    sim.run_for(ms(2100));
    assert!(matches!(sim.error(store), Some(Error::Timeout(_))));
    sim.perform(smbd, &[Release(Action::Store)]);
    sim.finish();
}

#[test]
fn a_remove_waits_for_no_chain() {
    let mut sim = cluster(2, u16::MAX);
    let (smbd, client) = (sim.start_smbd(0), sim.connect(1));
    sim.perform(smbd, &STORE);
    let piece = sim.must(client, 0, Action::Append(MUTEX));
    sim.perform(smbd, &[Lock(0)]);
    sim.must(client, 0, Action::Remove(piece));
    sim.perform(smbd, &[Release(Action::Unlock)]);
    assert!(sim.read(0, 0).1.is_empty());
    sim.finish();
}

#[test]
fn a_store_that_waits_for_a_read_copy_goes_before_the_checkout_of_that_copy_s_node() {
    let mut sim = cluster(2, u16::MAX);
    let (client, smbd) = (owning_client(&mut sim, 0, 0), sim.start_smbd(1));
    sim.must(client, 0, Action::Store);
    sim.perform(smbd, &[Read(0)]);
    let store = sim.begin(client, 0, Action::Store);
    assert_eq!(sim.perform(smbd, &[Lock(0), Release(Action::Unlock)]), Some(store));
    sim.finish();
}

#[test]
fn a_write_in_a_file_ends_a_watch_and_frees_a_mutex() {
    let mut sim = Sim::serving(1);
    let (smbd, client) = (sim.start_smbd(0), sim.connect(0));
    sim.perform(smbd, &STORE);
    let read = sim.must(client, 0, Action::Fetch);
    let watch = Request { rsn: Some(sim.rsn(read)), wait_ms: 20_000, ..Action::Fetch.into() };
    let watch = sim.begin(client, 0, watch);
    sim.perform(smbd, &[Work(ms(10)), Lock(0), Release(Action::Store)]);
    assert!(sim.run_until(ms(100), |sim| sim.outcome(watch).is_some()));

    sim.must(client, 0, Action::Append(MUTEX));
    let waiter = sim.begin(client, 0, Request::waiting(MUTEX));
    sim.perform(smbd, &[Work(ms(10)), Lock(0), Release(Action::Store)]);
    assert!(sim.run_until(ms(100), |sim| sim.outcome(waiter) == Some(&Outcome::Done)));
    sim.finish();
}

#[test]
fn waiters_are_sent_away_when_samba_on_another_node_needs_their_record() {
    let mut sim = cluster(2, u16::MAX);
    let (client, smbd) = (owning_client(&mut sim, 0, 0), sim.start_smbd(1));
    sim.must(client, 0, Action::Append(MUTEX));
    let waiter = sim.begin(client, 0, Request::waiting(MUTEX));
    sim.perform(smbd, &[Work(ms(10)), Lock(0), Release(Action::Unlock)]);
    sim.wait(waiter);
    assert!(matches!(sim.error(waiter), Some(Error::Unavailable(_))));
    sim.finish();
}

#[test]
fn a_recovery_waits_for_no_chain_and_keeps_what_is_written_under_one() {
    let mut sim = Sim::serving(3);
    let (holder, reader) = (sim.start_smbd(0), sim.start_smbd(1));
    sim.perform(holder, &[Lock(0)]);
    sim.kill(2);
    sim.give(holder, &[Work(secs(1)), Lock(1), Release(Action::Store)]);
    sim.expect_cluster(&[0, 1]);
    let value = sim.perform(holder, &[Release(Action::Store), Read(0)]);
    assert!(value.is_some());
    assert_eq!(sim.perform(reader, &[Read(0)]), value);
    sim.finish();
}

#[test]
fn a_node_that_leaves_hands_over_what_its_files_have() {
    let mut sim = Sim::serving(2);
    let (leaver, other) = (sim.start_smbd(1), sim.start_smbd(0));
    let value = sim.perform(leaver, &[Lock(0), Release(Action::Store), Lock(0)]);
    sim.command(1, Command::Leave);
    sim.expect_cluster(&[0]);
    assert!(value.is_some() && !sim.smbd(leaver).is_alive());
    assert_eq!(sim.perform(other, &[Read(0)]), value);
    sim.finish();
}

#[test]
fn a_write_survives_the_death_of_the_next_owner_at_each_step_of_the_handover() {
    let begin = || {
        let mut sim = Sim::serving(3);
        let (writer, taker) = (sim.start_smbd(0), sim.start_smbd(2));
        let value = sim.perform(writer, &[Lock(0), Release(Action::Store), Read(0)]);
        sim.give(taker, &[Lock(0), Release(Action::Unlock)]);
        (sim, (taker, value))
    };
    let interrupt = |mut sim: Sim, (_, value)| {
        sim.kill(2);
        sim.expect_cluster(&[0, 1]);
        assert_eq!(sim.read(1, 0).0, value);
    };
    at_each_step(begin, |sim, &(taker, _)| sim.smbd(taker).is_idle(), interrupt);
}

#[test]
fn a_process_of_a_paused_daemon_is_called_gone_only_once_it_is_fenced() {
    let mut sim = Sim::serving(3);
    let (asker, holder) = (sim.start_smbd(0), sim.start_smbd(2));
    sim.perform(holder, &STORE);
    sim.perform(asker, &[Probe(holder)]);
    assert_eq!(sim.smbd(asker).probed, Some(true));
    sim.pause(2);
    sim.give(holder, &[Work(ms(50)), Lock(0), Release(Action::Store)].repeat(60));
    sim.perform(asker, &[Probe(holder)]);
    assert_eq!(sim.smbd(asker).probed, Some(false));
    assert!(sim.smbd(holder).is_alive() && !sim.smbd(holder).is_idle());
    sim.finish();
}

#[test]
fn a_probe_during_a_recovery_waits_until_the_lost_daemon_s_lease_is_over() {
    let mut sim = Sim::serving(3);
    let (asker, holder) = (sim.start_smbd(0), sim.start_smbd(2));
    sim.perform(holder, &STORE);
    let before = sim.generation();
    sim.kill(2);
    sim.start(2);
    sim.expect("the next generation", |sim| sim.status(0).roster.generation() > before);
    sim.perform(holder, &STORE);
    sim.perform(asker, &[Probe(holder)]);
    assert_eq!(sim.smbd(asker).probed, Some(false));
    sim.finish();
}

#[test]
fn processes_on_eight_nodes_all_get_their_turns_at_one_record() {
    let mut sim = Sim::serving(8);
    let smbds: Vec<_> = (0..24).map(|number| sim.start_smbd(number % 8)).collect();
    let turn = [Read(0), Lock(0), Work(us(20)), Release(Action::Store), Work(us(100))];
    smbds.iter().for_each(|&smbd| sim.give(smbd, &turn.repeat(50)));
    assert!(sim.run_until(secs(2), |sim| smbds.iter().all(|&smbd| sim.smbd(smbd).is_idle())));
    sim.finish();
}

#[test]
fn a_record_whose_arrival_spends_the_budget_is_checked_out_before_it_moves_on() {
    let mut setup = Setup::of(2);
    setup.settings.slice = 1;
    let mut sim = Sim::new(setup).started();
    let (key, [first, second]) = (sim.key_of(0), [0, 1].map(|node| sim.start_smbd(node)));
    let store = [Lock(key), Release(Action::Store)];
    sim.perform(first, &store);
    sim.give(second, &store);
    sim.expect("node 1 asks", |sim| sim.core(1).counters().requests_sent == 1);
    // Node 1 then finds the record, and node 0's request for it, in one turn.
    sim.pause(1);
    sim.expect("the record leaves", |sim| sim.core(0).counters().migrations_out == 1);
    sim.give(first, &store);
    sim.run_for(ms(1));
    sim.resume(1);
    sim.expect("both have stored", |sim| [first, second].iter().all(|&it| sim.smbd(it).is_idle()));
    assert_eq!(sim.core(1).counters().migrations_in, 1);
    sim.finish();
}
