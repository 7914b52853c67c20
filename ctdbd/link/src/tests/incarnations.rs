//! Handshakes, restarts and closing.

use ctdb_protocol::{Incarnation, Peer};

use super::net::{A, B, End, Net, Path, ms, node};
use crate::session::REKEY_AFTER;

#[test]
fn a_simultaneous_open_finishes_promptly_on_a_hostile_path() {
    let mut slow = 0;
    for seed in 0..300 {
        let mut net = Net::new(seed, Path::hostile());
        net.run_until(ms(1500), |net| net.ends.iter().all(|end| !end.heartbeats.is_empty()));
        slow += u32::from(net.now.0 > 350_000_000);
    }
    assert!(slow < 30, "{slow} of 300 took long");
}

#[test]
fn a_message_alone_brings_about_a_handshake() {
    for seed in 0..30 {
        let mut net = Net::new(seed, Path::cut());
        net.next_heartbeat = None;
        net.send(A, b"early");
        net.run_for(ms(3000));
        net.set_paths(Path::hostile());
        net.run_until(ms(10_000), Net::is_idle);
        assert_eq!(net.ends[B].frames(), [b"early"]);
    }
}

#[test]
fn each_pair_of_incarnations_has_its_own_stream_through_restarts() {
    for seed in 0..60 {
        // The delays are longer than some incarnations last, so dead ones' datagrams keep arriving.
        let mut net = Net::new(seed, Path { jitter: ms(150), ..Path::hostile() });
        let mut history = net.ends.each_ref().map(|end| vec![end.me]);
        let mut counts = [0u64; 2];
        for _ in 0..100 {
            let end = net.rng.usize(..2);
            let to = net.ends[1 - end].me.incarnation.0;
            net.send(end, &[to.to_be_bytes(), counts[end].to_be_bytes()].concat());
            counts[end] += 1;
            let pause = net.rng.u64(..60);
            net.run_for(ms(pause));
            if net.rng.u8(..8) == 0 {
                check_history(&net.ends[end], &history[1 - end]);
                net.restart(end);
                history[end].push(net.ends[end].me);
                counts = [0; 2];
            }
        }
        net.run_until(ms(20_000), |net| net.is_connected() && net.is_idle());
        for end in [A, B] {
            check_history(&net.ends[end], &history[1 - end]);
            let last = net.ends[end].messages.iter().filter(|m| m.0 == net.ends[1 - end].me);
            assert_eq!(last.count() as u64, counts[1 - end], "seed {seed}");
        }
    }
}

/// Checks that `end` met the peer's incarnations in order, and got a prefix of each one's stream.
fn check_history(end: &End, history: &[Peer]) {
    let ages =
        end.connected.iter().map(|peer| history.iter().position(|other| other == peer).unwrap());
    assert!(ages.is_sorted_by(|a, b| a < b));
    for stream in end.messages.chunk_by(|a, b| a.0 == b.0) {
        for ((_, frame), count) in stream.iter().zip(0u64..) {
            assert_eq!(*frame, [end.me.incarnation.0.to_be_bytes(), count.to_be_bytes()].concat());
        }
    }
    assert!(end.rejected.iter().all(|why| why.is_routine()));
}

#[test]
fn a_dead_incarnations_half_done_handshake_cannot_displace_its_successor() {
    for initiator in [A, B] {
        let mut net = Net::new(0, Path::clean());
        net.ends[initiator].links.send_heartbeat(node(1 - initiator), &[0; 8]);
        net.pass(initiator);
        if initiator == A {
            net.pass(B);
        }
        let last_datagram = net.ends[A].transmit(net.now).unwrap();

        net.restart(A);
        net.ends[A].links.send_heartbeat(node(B), &[0; 8]);
        for from in [A, B, A] {
            net.pass(from);
        }
        assert!(net.ends[B].receive(net.now, &last_datagram).is_err());
        assert_eq!(net.ends[B].connected, [net.ends[A].me]);
    }
}

#[test]
fn what_waits_for_a_replaced_incarnation_is_dropped() {
    let mut net = Net::connected(0, Path::clean());
    let old = net.ends[B].me;
    net.restart(B);
    net.ends[A].send(old, b"for the old");
    net.send(A, b"for the new");
    net.run_until(ms(10), Net::is_idle);
    assert_eq!(net.ends[B].frames(), [b"for the new"]);
    net.ends[A].links.send(old, |_| panic!("nothing is encoded for a replaced incarnation"));
}

#[test]
fn what_waits_for_an_incarnation_that_was_never_met_is_dropped() {
    let mut net = Net::connected(0, Path::clean());
    net.ends[A].send(Peer { node: node(B), incarnation: Incarnation(1) }, b"too late");
    assert!(!net.is_idle());
    net.run_until(ms(10), Net::is_idle);
    assert!(net.ends[B].messages.is_empty());
}

#[test]
fn a_late_handshake_with_the_old_incarnation_keeps_messages_for_the_new() {
    let mut net = Net::new(0, Path::clean());
    net.ends[A].links.send_heartbeat(node(B), &[0; 8]);
    net.pass(A);
    let welcome = net.ends[B].transmit(net.now).unwrap();
    net.restart(B);
    net.send(A, b"for the new");
    net.ends[A].receive(net.now, &welcome).unwrap();
    net.run_until(ms(10), Net::is_idle);
    assert_eq!(net.ends[B].frames(), [b"for the new"]);
}

#[test]
fn closing_stops_messages_both_ways_but_not_heartbeats() {
    for mut net in [Net::new(0, Path::clean()), Net::connected(0, Path::clean())] {
        let peer = net.ends[B].me;
        net.send(A, b"before");
        net.ends[A].links.close(peer);
        net.send(A, b"after");
        net.send(B, b"unheard");
        net.run_for(ms(1000));
        assert!(net.ends.iter().all(|end| end.messages.is_empty() && end.heartbeats.len() >= 10));
        assert!(net.ends[A].links.is_idle());

        net.restart(B);
        net.send(A, b"after the restart");
        net.run_until(ms(10), Net::is_idle);
        assert_eq!(net.ends[B].frames(), [b"after the restart"]);
    }
}

#[test]
fn closing_drops_messages_that_were_not_polled() {
    let mut net = Net::connected(0, Path::clean());
    net.send(A, b"unread");
    let mut datagram = net.ends[A].transmit(net.now).unwrap();
    let [a, b] = &mut net.ends;
    b.links.handle_datagram(net.now, &mut datagram).unwrap();
    b.links.close(a.me);
    assert_eq!(b.links.poll_event(), None);
}

#[test]
fn old_keys_are_replaced_in_the_middle_of_a_message() {
    for age in [REKEY_AFTER, 4 * REKEY_AFTER] {
        let mut net = Net::connected(0, Path::hostile());
        let frame = net.random_bytes(500_000);
        net.send(A, &frame);
        net.run_for(ms(20));
        let channel = &mut net.ends[A].links.link_mut(node(B)).channel;
        channel.age(age);
        assert!(channel.needs_keys());
        assert_eq!(channel.can_seal(), age == REKEY_AFTER);
        net.run_until(ms(10_000), Net::is_idle);
        assert!(!net.ends[A].links.link_mut(node(B)).channel.needs_keys());
        assert!(net.ends[B].frames() == [frame]);
        assert_eq!(net.ends[B].connected, [net.ends[A].me]);
    }
}
