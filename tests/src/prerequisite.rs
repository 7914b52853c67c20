//! What a test does when the machine lacks something that it needs.
//!
//! This file uses only `std`, so that the tests of other packages can include it by `#[path]`.

use std::io::{self, Write};
use std::{env, thread};

/// Reports that the current test, or a part of it, cannot run for lack of `missing`.
///
/// If `CI` is set, the test fails. Otherwise the caller skips what it cannot do.
#[track_caller]
pub fn cannot_run(missing: &str) {
    let in_ci = env::var_os("CI").is_some_and(|value| !value.is_empty());
    assert!(!in_ci, "this test needs {missing}, and no test is skipped while CI is set");
    // The harness would capture `eprintln!`, and hide it because the test passes.
    let line = format!("SKIPPED {}: it needs {missing}\n", thread::current().name().unwrap_or(""));
    io::stderr().write_all(line.as_bytes()).unwrap();
}
