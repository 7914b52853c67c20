//! A short, seeded mutation run of every target, which needs nothing but stable Rust.

use std::panic::catch_unwind;

use ctdb_fuzz::{TARGETS, Target};
use fastrand::Rng;

/// At least one mutant in this many must parse. If fewer do, the run tests only the first checks.
const ACCEPTED_ONE_IN: u64 = 50;
/// The most memory that a target may hold at once: a fixed part, and a part for each input byte.
const MAX_MEMORY: u64 = 2 << 20;
const MAX_MEMORY_PER_BYTE: u64 = 256;

/// The edges of the integer types, and of the lengths that parsers must not trust.
const NUMBERS: [u64; 9] = [0, 1, 64, 255, 1 << 16, 1 << 24, u32::MAX as u64, 1 << 63, u64::MAX];
/// Bits of the syntax of the text formats.
const TOKENS: [&str; 12] =
    ["\n", "\r", " ", "#", "\"", "\\", "[", "{", "-", "\x1b", "\u{a0}", "\u{feff}"];

#[test]
fn every_corpus_is_valid() {
    for target in TARGETS {
        let corpus = (target.corpus)();
        assert!(!corpus.is_empty());
        for input in corpus {
            assert!(run(target, &input), "{} refuses b\"{}\"", target.name, input.escape_ascii());
        }
    }
}

#[test]
fn mutated_inputs_break_no_property() {
    let (seed, runs) = (setting("CTDB_FUZZ_SEED", 2006), setting("CTDB_FUZZ_RUNS", 2000));
    let only = std::env::var("CTDB_FUZZ_TARGET").ok();
    let is_chosen = |target: &&Target| only.as_ref().is_none_or(|name| name == target.name);
    let chosen: Vec<_> = TARGETS.iter().filter(is_chosen).collect();
    assert!(!chosen.is_empty(), "CTDB_FUZZ_TARGET names no target");
    for target in chosen {
        let (mut rng, corpus) = (Rng::with_seed(seed), (target.corpus)());
        let accepted = (0..runs).filter(|_| run(target, &mutant(&corpus, &mut rng))).count() as u64;
        println!("{}: {accepted} of {runs} mutants parse", target.name);
        assert!(accepted >= runs / ACCEPTED_ONE_IN, "too few mutants of {} parse", target.name);
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("the setting is a number"))
}

/// Runs a target, and names the input if a property fails or it takes too much memory.
fn run(target: &Target, input: &[u8]) -> bool {
    let mut outcome = None;
    let memory =
        allocation_counter::measure(|| outcome = catch_unwind(|| (target.check)(input)).ok());
    let limit = MAX_MEMORY + MAX_MEMORY_PER_BYTE * input.len() as u64;
    outcome.filter(|_| memory.bytes_max <= limit).unwrap_or_else(|| {
        let (name, input, peak) = (target.name, input.escape_ascii(), memory.bytes_max);
        panic!("{name} fails, with {peak} of {limit} bytes of memory in use, on b\"{input}\"")
    })
}

/// One input of the corpus, with a few random changes.
fn mutant(corpus: &[Vec<u8>], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = rng.choice(corpus).unwrap().clone();
    for _ in 0..rng.choice([1, 1, 2, 4]).unwrap() {
        let at = rng.usize(..=bytes.len());
        let (old, number) = (bytes.get(at).copied().unwrap_or(0), rng.choice(NUMBERS).unwrap());
        let digits = bytes[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        // Each change replaces `cut` bytes with `new`.
        let (cut, new): (usize, Vec<u8>) = match rng.u8(..10) {
            0 => (1, vec![old ^ 1 << rng.u8(..8)]),
            1 => (1, vec![rng.u8(..)]),
            2 => (1, vec![old.wrapping_add_signed(rng.i8(-4..=4))]),
            3 => (4, (number as u32).to_be_bytes().into()),
            4 => (8, number.to_be_bytes().into()),
            5 => (digits, number.to_string().into()),
            6 => (rng.usize(..2), rng.choice(TOKENS).unwrap().into()),
            7 => (rng.usize(1..16), Vec::new()),
            8 => (bytes.len(), Vec::new()),
            _ => {
                let other = rng.choice(corpus).unwrap();
                let (start, len) = (rng.usize(..other.len()), rng.usize(1..64));
                (rng.choice([0, len]).unwrap(), other[start..].iter().take(len).copied().collect())
            }
        };
        bytes.splice(at..bytes.len().min(at + cut), new);
    }
    bytes
}
