//! Waits without the GIL, in ways that a signal handler's exception can end.
//!
//! Python runs signal handlers on its main thread alone. So any other thread simply blocks.

use std::cell::Cell;
use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use libctdb::{Error, Result};
use nix::unistd::{getpid, gettid};
use pyo3::prelude::*;

use crate::convert::exception;

/// How often a wait lets signal handlers run.
const SLICE: Duration = Duration::from_millis(100);

static FORKS: AtomicU32 = AtomicU32::new(0);

/// The package calls this in the child of each fork.
#[pyfunction]
pub fn note_fork() {
    FORKS.fetch_add(1, Relaxed);
}

/// A number that differs from the parent's in the child of a fork. Reading it takes no system call.
pub fn forks() -> u32 {
    FORKS.load(Relaxed)
}

pub fn is_main_thread() -> bool {
    thread_local!(static KNOWN: Cell<Option<(u32, bool)>> = const { Cell::new(None) });
    let known = KNOWN.get().filter(|&(process, _)| process == forks());
    let known = known.unwrap_or_else(|| (forks(), gettid() == getpid()));
    KNOWN.set(Some(known));
    known.1
}

/// Calls `attempt` with one slice of `timeout` after another, until it gives something.
pub fn in_slices<T: Send>(
    py: Python<'_>,
    timeout: Duration,
    mut attempt: impl FnMut(Duration) -> Result<Option<T>> + Send,
) -> PyResult<Option<T>> {
    let start = Instant::now();
    loop {
        let left = timeout.saturating_sub(start.elapsed());
        let found = py.detach(|| attempt(left.min(SLICE))).map_err(exception)?;
        if found.is_some() || left <= SLICE {
            return Ok(found);
        }
        py.check_signals()?;
    }
}

/// Makes a call that cannot be cut short. The main thread gives it to a new thread, which finishes
/// it alone after an interruption.
pub fn blocking<T: Send + 'static>(
    py: Python<'_>,
    call: impl FnOnce() -> Result<T> + Send + 'static,
) -> PyResult<T> {
    if !is_main_thread() {
        return py.detach(call).map_err(exception);
    }
    let (thread, receiver) = spawn(call)?;
    let found = in_slices(py, Duration::MAX, move |slice| match receiver.recv_timeout(slice) {
        Ok(result) => result.map(Some),
        Err(RecvTimeoutError::Timeout) => Ok(None),
        Err(_) => Err(Error::Internal("libctdb has panicked: see the standard error".into())),
    })?;
    // Python warns of a fork while any other thread exists.
    py.detach(|| thread.join().ok());
    Ok(found.expect("the wait has no limit"))
}

/// Makes a call on a new thread, and waits up to `timeout` for it. Signal handlers wait too, since
/// a destructor could not pass their exceptions on.
pub fn briefly(py: Python<'_>, timeout: Duration, call: impl FnOnce() + Send + 'static) {
    if let Ok((thread, receiver)) = spawn(call) {
        py.detach(move || receiver.recv_timeout(timeout).is_ok() && thread.join().is_ok());
    }
}

fn spawn<T: Send + 'static>(
    call: impl FnOnce() -> T + Send + 'static,
) -> io::Result<(JoinHandle<()>, Receiver<T>)> {
    let (sender, receiver) = mpsc::channel();
    Ok((thread::Builder::new().spawn(move || drop(sender.send(call())))?, receiver))
}
