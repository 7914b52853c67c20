//! Datagrams that are replayed, changed, made up, or authentic and wrong.

use std::collections::BTreeSet;

use bytes::BufMut;
use ctdb_protocol::limits::MAX_MESSAGE;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::net::{A, B, End, Net, Path, ms, node};
use crate::contents::{MAX_RANGES, RECEIVE_WINDOW, Segment, put_ack, put_segment};
use crate::replay::ReplayWindow;
use crate::{ClusterKey, DEFAULT_DATAGRAM, Links, Rejected};

/// Gives B an authentic datagram from A, with any contents.
fn inject(net: &mut Net, fill: impl FnOnce(&mut Vec<u8>)) -> Result<(), Rejected> {
    let mut datagram = Vec::new();
    net.ends[A].links.link_mut(node(B)).channel.seal(&mut datagram, |_, out| fill(out));
    net.ends[B].receive(net.now, &datagram).map(drop)
}

#[test]
fn a_wrong_key_is_named_and_gets_no_answer() {
    let mut net = Net::new(0, Path::clean());
    net.ends[B].links = Links::new(net.ends[B].me, &ClusterKey::generate(), DEFAULT_DATAGRAM);
    net.run_for(ms(1000));
    for end in [A, B] {
        let End { rejected, links, .. } = &net.ends[end];
        assert!(rejected.len() >= 10);
        assert!(rejected.iter().all(|why| *why == Rejected::WrongKey(node(1 - end))));
        assert_eq!(links.stats().rejected, rejected.len() as u64);
        assert_eq!(net.ends[end].event_count(), 0);
    }
    assert!(net.log.iter().all(|(.., datagram)| datagram[5] == 1), "only hellos were sent");
}

#[test]
fn replaying_all_history_changes_nothing() {
    let mut net = Net::connected(0, Path::clean());
    for end in [A, B, B, A, A] {
        net.restart(end);
        net.send(A, b"ping");
        net.send(B, b"pong");
        net.run_for(ms(250));
    }
    net.next_heartbeat = None;
    let events = net.ends.each_ref().map(End::event_count);
    let mut history = net.log.clone();
    for _ in 0..3 {
        for (_, to, datagram) in &history {
            assert!(!matches!(net.ends[*to].receive(net.now, datagram), Ok(Some(_))));
            assert!(net.ends[1 - to].receive(net.now, datagram).is_err(), "a reflection");
            net.run_for(ms(1));
        }
        net.rng.shuffle(&mut history);
    }
    assert_eq!(net.ends.each_ref().map(End::event_count), events);
    net.send(A, b"still here");
    net.pass(A);
    assert_eq!(net.ends[B].frames().last().unwrap(), b"still here");
}

#[test]
fn every_bit_of_every_kind_of_datagram_is_authenticated() {
    let mut net = Net::new(0, Path::clean());
    net.send(A, b"message");
    for from in [A, B, A] {
        let datagram = net.ends[from].transmit(net.now).unwrap();
        let to = &mut net.ends[1 - from];
        for bit in 0..8 * datagram.len() {
            let mut changed = datagram.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(to.receive(net.now, &changed).is_err(), "bit {bit}");
            assert!(to.receive(net.now, &datagram[..bit / 8]).is_err(), "{} bytes", bit / 8);
        }
        assert_eq!(to.transmit(net.now), None);
        to.receive(net.now, &datagram).unwrap();
    }
    assert_eq!(net.ends[B].frames(), [b"message"]);
}

#[test]
fn a_false_length_closes_the_stream() {
    let mut net = Net::connected(0, Path::clean());
    let data = &(MAX_MESSAGE as u32 + 1).to_be_bytes();
    let result = inject(&mut net, |out| put_segment(out, &Segment { offset: 0, data }));
    assert_eq!(result, Err(Rejected::Malformed(node(A))));
    net.send(B, b"dropped");
    assert!(net.is_idle());
}

#[test]
fn reassembly_is_bounded_in_reach_and_in_gaps() {
    let mut net = Net::connected(0, Path::clean());
    let ack_after = |net: &mut Net, offset| {
        inject(net, |out| put_segment(out, &Segment { offset, data: &[0] })).unwrap();
        net.ends[B].transmit(net.now).unwrap().len()
    };
    let bare = ack_after(&mut net, RECEIVE_WINDOW);
    assert_eq!(ack_after(&mut net, RECEIVE_WINDOW - 1), bare + 8);
    let longest = (1..100).map(|gap| ack_after(&mut net, 2 * gap)).max();
    assert_eq!(longest, Some(bare + 8 * MAX_RANGES));
}

/// Generates one part of a datagram's contents: well formed with extreme numbers, or random bytes.
fn part() -> impl Strategy<Value = Vec<u8>> {
    let number = || prop_oneof![0..40u64, 0..30_000u64, u64::MAX - 40..];
    let segment = (number(), vec(0..2u8, 0..40)).prop_map(|(offset, data)| {
        let mut out = Vec::new();
        put_segment(&mut out, &Segment { offset, data: &data });
        out
    });
    let ack = (number(), number(), vec(0..30_000u32, 4)).prop_map(|(echo, next, bounds)| {
        let mut out = Vec::new();
        put_ack(&mut out, echo, ms(bounds[0].into()), next, &[]);
        *out.last_mut().unwrap() = 2;
        bounds.into_iter().for_each(|bound| out.put_u32(bound));
        out
    });
    prop_oneof![segment, ack, vec(prop_oneof![0..4u8, any::<u8>()], 0..40)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn made_up_datagrams_are_rejected_and_change_nothing(
        forgeries in vec((any::<Index>(), any::<Index>(), vec(any::<u8>(), 16..100)), 1..20),
    ) {
        let run = |forgeries: &[(Index, Index, Vec<u8>)]| {
            let mut net = Net::new(3, Path::hostile());
            net.send(A, &[1; 20_000]);
            for step in 0..20 {
                net.run_for(ms(2));
                let Some((model, kept, noise)) = forgeries.get(step) else { continue };
                let (_, to, model) = model.get(&net.log);
                let forgery = [&model[..kept.index(model.len())], noise].concat();
                assert!(net.ends[*to].receive(net.now, &forgery).is_err());
            }
            net.run_until(ms(5000), Net::is_idle);
            let trace: Vec<_> = net.log.iter().map(|(at, to, d)| (*at, *to, d.len())).collect();
            (trace, net.ends.map(|end| (end.connected, end.messages, end.heartbeats)))
        };
        prop_assert_eq!(run(&forgeries), run(&[]));
    }

    #[test]
    fn authentic_nonsense_causes_no_panic_and_no_busy_loop(parts in vec(part(), 1..40)) {
        let mut net = Net::connected(0, Path::cut());
        net.send(B, &[1; 50_000]);
        for part in parts {
            net.run_for(ms(1));
            let result = inject(&mut net, |out| out.extend(part));
            prop_assert!(matches!(result, Ok(()) | Err(Rejected::Malformed(_))));
        }
        net.run_for(ms(1000));
        prop_assert!(net.log.len() < 1000);
    }

    #[test]
    fn the_replay_window_admits_each_recent_counter_once(
        steps in vec(prop_oneof![-3..4i64, -2200..2300i64], 1..500),
    ) {
        let (mut window, mut seen, mut counter) = (ReplayWindow::default(), BTreeSet::new(), 0u64);
        for step in steps {
            counter = counter.saturating_add_signed(step);
            if window.has_seen(counter) {
                prop_assert!(seen.contains(&counter) || seen.last() > Some(&(counter + 1984)));
            } else {
                prop_assert!(seen.insert(counter));
                window.insert(counter);
            }
        }
    }
}
