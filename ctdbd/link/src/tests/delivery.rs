//! Messages arrive once and in order, in no more datagrams than they need.

use std::time::Duration;

use ctdb_protocol::Time;
use ctdb_protocol::limits::MAX_MESSAGE;

use super::net::{A, B, Net, Path, ms, node};
use crate::DEFAULT_DATAGRAM;

/// Sends messages both ways while the paths and datagram sizes change, and checks what arrives.
fn exchange_under_faults(seed: u64) -> Net {
    let mut net = Net::new(seed, Path::hostile());
    let mut sent = [Vec::new(), Vec::new()];
    for _ in 0..200 {
        let from = net.rng.usize(..2);
        let longest = [8, 200, 200, 3000, 40_000][net.rng.usize(..5)];
        let length = net.rng.usize(..longest);
        let frame = net.random_bytes(length);
        net.send(from, &frame);
        sent[from].push(frame);
        match net.rng.u8(..40) {
            0 => net.ends[from].path = Path::cut(),
            1 => net.ends[from].path = Path { jitter: ms(200), ..Path::hostile() },
            2..5 => net.ends[from].path = Path::hostile(),
            5 => net.ends[from].path = Path::clean(),
            6 => net.ends[from].links.set_max_datagram(node(1 - from), 512),
            7 => net.ends[from].links.set_max_datagram(node(1 - from), net.rng.usize(512..=65000)),
            8 => net.run_for(ms(700)),
            9..25 => net.run_for(ms(2)),
            _ => {}
        }
    }
    net.set_paths(Path::hostile());
    net.run_until(ms(60_000), Net::is_idle);
    for from in [A, B] {
        assert!(net.ends[1 - from].frames() == sent[from], "seed {seed}");
        assert!(net.ends[from].rejected.iter().all(|why| why.is_routine()), "seed {seed}");
        assert!(net.ends[from].heartbeats.is_sorted_by(|a, b| a.0 < b.0), "seed {seed}");
        assert_eq!(net.ends[from].connected.len(), 1, "seed {seed}");
    }
    net
}

#[test]
fn messages_arrive_once_and_in_order_under_every_fault() {
    for seed in 0..100 {
        let mut net = exchange_under_faults(seed);
        net.next_heartbeat = None;
        net.run_for(ms(2000));
        assert!(net.ends.iter().all(|end| end.links.poll_timeout().is_none()), "seed {seed}");
    }
}

#[test]
fn a_seed_gives_the_same_datagrams_at_the_same_times() {
    let trace = || -> Vec<_> {
        let log = exchange_under_faults(1).log;
        log.into_iter().map(|(at, to, datagram)| (at, to, datagram.len())).collect()
    };
    assert_eq!(trace(), trace());
}

#[test]
fn a_request_and_its_reply_take_two_datagrams() {
    let mut net = Net::connected(0, Path::clean());
    let before = net.log.len();
    for round in 1..=100 {
        net.send(A, b"request");
        net.run_until(ms(1), |net| net.ends[B].messages.len() == round);
        net.send(B, b"reply");
        net.run_until(ms(1), |net| net.ends[A].messages.len() == round);
    }
    assert_eq!(net.log.len() - before, 200);
    net.run_for(ms(50));
    assert_eq!(net.log.len() - before, 201, "only the last reply is acknowledged on its own");
    assert_eq!(net.ends[B].links.round_trip(node(A)), Some(Duration::from_micros(200)));
    assert!(net.is_idle());
}

#[test]
fn small_messages_share_a_datagram() {
    let mut net = Net::connected(0, Path::clean());
    (0..30).for_each(|_| net.send(A, &[1; 40]));
    assert_eq!(net.ends[A].links.backlog(node(B)), 30 * 44);
    net.pass(A);
    assert_eq!(net.ends[B].messages.len(), 30);
}

#[test]
fn the_largest_message_crosses_a_clean_path_with_nothing_repeated() {
    for size in [DEFAULT_DATAGRAM, 65000] {
        let mut net = Net::connected(0, Path::clean());
        net.ends[A].links.set_max_datagram(node(B), size);
        let frame = net.random_bytes(MAX_MESSAGE);
        net.send(A, &frame);
        net.run_until(ms(50), Net::is_idle);
        assert!(net.ends[B].frames() == [frame]);
        assert_eq!(net.ends[A].links.stats().retransmissions, 0);
        assert_eq!(net.log.iter().map(|(.., datagram)| datagram.len()).max(), Some(size));
    }
}

#[test]
fn a_message_above_the_limit_is_dropped_and_the_next_arrives() {
    let mut net = Net::connected(0, Path::clean());
    net.send(A, &vec![0; MAX_MESSAGE + 1]);
    net.send(A, b"next");
    net.run_until(ms(50), Net::is_idle);
    assert!(net.ends[B].frames() == [b"next".to_vec()]);
}

#[test]
fn sixteen_mebibytes_cross_a_hostile_path() {
    let mut net = Net::connected(0, Path::hostile());
    let frame = net.random_bytes(16 << 20);
    net.send(A, &frame);
    net.run_until(ms(120_000), Net::is_idle);
    assert!(net.ends[B].frames() == [frame]);
    assert!(net.ends[A].links.stats().bytes_sent < 2 * (16 << 20));
}

#[test]
fn one_loss_is_repaired_by_one_datagram_without_a_timeout() {
    let mut net = Net::connected(0, Path::clean());
    net.send(A, &[1; 10_000]);
    net.ends[A].transmit(net.now).unwrap();
    net.run_until(ms(1), |net| net.ends[B].messages.len() == 1);
    assert_eq!(net.ends[A].links.stats().retransmissions, 1);
}

#[test]
fn a_slow_path_is_filled_without_waste_and_heartbeats_stay_prompt() {
    // 1 Mbit/s, on which the message alone takes 8 seconds.
    let slow = Path { per_byte: Duration::from_micros(8), ..Path::clean() };
    let mut net = Net::connected(0, slow);
    net.send(A, &vec![1; 1_000_000]);
    net.run_until(ms(9000), Net::is_idle);
    assert!(net.ends[A].links.stats().retransmissions < 10);
    let longest =
        net.ends[B].heartbeats.iter().map(|&(sent, arrived)| arrived - sent).max().unwrap();
    assert!(longest < ms(250), "a heartbeat took {longest:?}");
}

#[test]
fn a_stream_survives_an_hour_of_partition_with_few_probes() {
    let mut net = Net::connected(0, Path::cut());
    net.next_heartbeat = None;
    net.send(A, &[1; 100_000]);
    net.run_for(ms(3_600_000));
    assert!(net.ends[A].links.stats().retransmissions < 4 * 3600 + 10);
    net.set_paths(Path::clean());
    net.run_until(ms(300), Net::is_idle);
    assert!(net.ends[B].frames() == [[1; 100_000]]);
}

#[test]
fn the_newest_heartbeat_passes_a_full_window() {
    let mut net = Net::connected(0, Path::clean());
    net.send(A, &vec![1; 1 << 20]);
    while net.ends[A].transmit(net.now).is_some() {}
    assert!(net.ends[A].links.stats().bytes_sent < 256 << 10);
    net.ends[B].heartbeats.clear();
    net.ends[A].links.send_heartbeat(node(B), &1u64.to_be_bytes());
    net.ends[A].links.send_heartbeat(node(B), &2u64.to_be_bytes());
    net.pass(A);
    assert_eq!(net.ends[B].heartbeats, [(Time(2), net.now)]);
    assert_eq!(net.ends[A].transmit(net.now), None);
}

#[test]
fn nodes_take_turns_to_be_sent_to() {
    let mut net = Net::connected(0, Path::clean());
    net.send(A, &[1; 20_000]);
    let links = &mut net.ends[A].links;
    [63, 5, A].into_iter().for_each(|end| links.send_heartbeat(node(end), b""));
    let order = std::iter::from_fn(|| links.poll_transmit(net.now, &mut Vec::new()));
    assert_eq!(order.take(5).collect::<Vec<_>>(), [5, 63, B, B, B].map(node));
}

#[test]
fn large_messages_soon_cross_a_path_that_drops_large_datagrams() {
    for max_size in [1372, 1000, 548] {
        for length in [1420, 5000, 300_000] {
            let mut net = Net::connected(1, Path { max_size: Some(max_size), ..Path::clean() });
            let frame = net.random_bytes(length);
            (0..3).for_each(|_| net.send(A, &frame));
            net.run_until(ms(1000), Net::is_idle);
            assert!(net.ends[B].frames() == [&frame[..]; 3]);
        }
    }
}
