//! Plays the scripts in `tests/sim/transcripts/`, and compares what the real cores do with the files.
//!
//! In a file, a line that starts with `#` is a comment, and one that starts with `>` is a step of
//! the script. `script.rs` lists the steps. Every other line is output, which this command rewrites:
//!
//! ```sh
//! UPDATE_TRANSCRIPTS=1 cargo test -p ctdb-sim --test sim transcripts
//! ```

mod printer;
mod script;

use std::path::Path;
use std::{env, fs};

fn check(name: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("transcripts/{name}.txt"));
    let expected = fs::read_to_string(&path).unwrap();
    let actual = script::play(&expected);
    if env::var_os("UPDATE_TRANSCRIPTS").is_some() {
        return fs::write(&path, actual).unwrap();
    }
    let alike = actual.lines().zip(expected.lines()).take_while(|(a, b)| a == b).count();
    assert!(
        actual == expected,
        "{}:{} should be {:?}. If the change is intended, run this test with \
         UPDATE_TRANSCRIPTS=1, and review the diff. The cores did this:\n\n{actual}",
        path.display(),
        alike + 1,
        actual.lines().nth(alike).unwrap_or("the end"),
    );
}

macro_rules! transcripts {
    ($($name:ident),* $(,)?) => {
        $(#[test] fn $name() { check(stringify!($name)) })*
    };
}

transcripts!(
    create,
    redirect,
    handover,
    waiter,
    read_copies,
    collection,
    recovery_forced,
    recovery_lost_node,
    recovery_join,
    recovery_leave,
    reserve_name,
);
