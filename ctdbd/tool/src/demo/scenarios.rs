//! The demo's short scenarios. Each takes a client on every node, checks what happens, and returns
//! a summary to print.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use ctdb_platform::output::format_duration;
use libctdb::{ByteRange, Database, Error, ShareMode};

/// How many nodes the demo's cluster has.
pub(super) const NODES: usize = 3;
/// A handle that reads and writes, and lets others only read.
pub(super) const WRITER: ShareMode = ShareMode { handle: 1, access: 0x3, share: 1 };
/// A handle that reads, and lets others read and write.
const READER: ShareMode = ShareMode { handle: 2, access: 0x1, share: 3 };
/// How long a waiter waits for its open or lock to be granted.
const GRANT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a waiter is left blocked, to show that it does wait.
const BLOCKED_FOR: Duration = Duration::from_millis(50);

pub(super) fn conflict(nodes: &[Database; NODES]) -> Result<String> {
    let file = b"report.doc";
    nodes[0].open(file, WRITER)?;
    let refusal = expect_refusal(nodes[1].open(file, WRITER), 0)?;
    nodes[1].open(file, READER).context("a reader was kept out")?;
    nodes[1].close(file, READER.handle)?;
    nodes[0].close(file, WRITER.handle)?;
    Ok(format!(
        "Node 0 opens report.doc to write, and shares it with readers only.\n\
         Node 1 may read it, but is refused as a writer: {refusal}."
    ))
}

pub(super) fn waiter(nodes: &[Database; NODES]) -> Result<String> {
    let file = b"budget.xls";
    nodes[0].open(file, WRITER)?;
    let delay = time_wakeup(
        || nodes[1].with_wait(GRANT_TIMEOUT).open(file, WRITER),
        || Ok(nodes[0].close(file, WRITER.handle)?),
    )?;
    expect_refusal(nodes[2].open(file, WRITER), 1)?;
    nodes[1].close(file, WRITER.handle)?;
    Ok(format!(
        "Node 1 waits for budget.xls. Node 0 closes it, and {} later node 1 has it.",
        format_duration(delay)
    ))
}

pub(super) fn migration(nodes: &[Database; NODES]) -> Result<String> {
    const RECORDS: usize = 200;
    const MAX_REMOTE_WRITES: usize = 1000;
    const LOCAL_WRITES: u32 = 100;
    let (maker, user) = (&nodes[0], &nodes[2]);
    let (mut remote, mut local, mut tries) = (Vec::new(), Vec::new(), Vec::new());
    for record in 0..RECORDS {
        let key = format!("session-{record}").into_bytes();
        maker.store(&key, b"made on node 0")?;
        for tried in 0.. {
            ensure!(tried < MAX_REMOTE_WRITES, "a record has not moved after {tried} writes");
            let (bypassed, start) = (user.client().stats().bypass, Instant::now());
            user.store(&key, b"on its way")?;
            let took = start.elapsed();
            if user.client().stats().bypass > bypassed {
                tries.push(tried);
                break;
            }
            remote.push(took);
        }
        // One write is too quick to time alone.
        let start = Instant::now();
        (0..LOCAL_WRITES).try_for_each(|_| user.store(&key, b"used on node 2"))?;
        local.push(start.elapsed() / LOCAL_WRITES);
        let seen = nodes[1].fetch(&key)?;
        ensure!(seen.value() == Some(b"used on node 2"), "node 1 reads a stale value: {seen:?}");
    }
    Ok(format!(
        "Node 0 makes {RECORDS} records, and node 2 writes to them: {} a write, over the network.\n\
         After {} writes a record has moved: {} a write, by the bypass, in shared memory.",
        format_duration(median(remote)?),
        median(tries)?,
        format_duration(median(local)?),
    ))
}

pub(super) fn crash(
    nodes: &[Database; NODES],
    kill: impl FnOnce(usize) -> Result<()>,
) -> Result<String> {
    let file = b"ledger.db";
    let range = |offset| ByteRange { handle: 1, offset, length: 100, exclusive: true };
    // The record starts out on the node that dies.
    nodes[2].lock_range(file, range(0))?;
    nodes[0].lock_range(file, range(100))?;
    let delay =
        time_wakeup(|| nodes[1].with_wait(GRANT_TIMEOUT).lock_range(file, range(0)), || kill(2))?;
    expect_refusal(nodes[1].lock_range(file, range(100)), 0)?;
    expect_refusal(nodes[0].lock_range(file, range(0)), 1)?;
    nodes[0].unlock_range(file, 1, 100, 100)?;
    nodes[1].unlock_range(file, 1, 0, 100)?;
    let left = nodes[0].fetch(file)?;
    ensure!(!left.exists(), "a lock is left: {left:?}");
    Ok(format!(
        "Node 2 locks bytes 0-99 of ledger.db, and node 0 bytes 100-199. Node 1 waits for 0-99.\n\
         Node 2 gets SIGKILL, and {} later node 1 has the lock. Node 0's lock still stands.",
        format_duration(delay)
    ))
}

/// Checks that `wait` blocks until `release`, and returns the time from the release to the grant.
fn time_wakeup(
    wait: impl FnOnce() -> libctdb::Result<()> + Send,
    release: impl FnOnce() -> Result<()>,
) -> Result<Duration> {
    thread::scope(|scope| {
        let waiter = scope.spawn(|| wait().map(|()| Instant::now()));
        thread::sleep(BLOCKED_FOR);
        let released = Instant::now();
        release()?;
        let granted = waiter.join().map_err(|_| anyhow!("the waiter panicked"))?;
        let granted = granted.context("the waiter was not let in")?;
        granted.checked_duration_since(released).context("the waiter was let in too early")
    })
}

/// Checks that a piece held on node `holder` caused a refusal, and returns the refusal's message.
fn expect_refusal(result: libctdb::Result<()>, holder: u32) -> Result<String> {
    match result {
        Err(Error::Conflict(why)) if why.piece().is_some_and(|it| it.node() == holder) => {
            Ok(why.to_string())
        }
        Err(other) => bail!("node {holder} should have been in the way, but: {other}"),
        Ok(()) => bail!("what node {holder} holds was granted again"),
    }
}

fn median<T: Ord + Copy>(mut samples: Vec<T>) -> Result<T> {
    samples.sort_unstable();
    samples.get(samples.len() / 2).copied().context("nothing was measured")
}
