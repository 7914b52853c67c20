//! Lets Python's threads share one of libctdb's handles that only one may use at a time.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use libctdb::{Error, Result};
use pyo3::prelude::*;

use crate::wait::{blocking, briefly, forks};

/// How long closing waits for the daemon. After that, it goes on in the background.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Closes the handle when it is dropped.
pub struct Handle<T: Send + 'static>(Arc<Shared<T>>);

struct Shared<T> {
    value: Mutex<Option<T>>,
    is_closed: AtomicBool,
    process: u32,
}

impl<T: Send + 'static> Handle<T> {
    pub fn new(value: T) -> Self {
        let (value, is_closed) = (Mutex::new(Some(value)), AtomicBool::new(false));
        Self(Arc::new(Shared { value, is_closed, process: forks() }))
    }

    /// Makes a call on this thread, which must not have the GIL.
    pub fn with<R>(&self, call: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        self.0.with(call)
    }

    /// Makes a call that may wait for the daemon.
    pub fn blocking<R: Send + 'static>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> PyResult<R> {
        let shared = self.0.clone();
        blocking(py, move || shared.with(call))
    }

    pub fn close(&self, py: Python<'_>) {
        if !self.0.is_closed.swap(true, Relaxed) && self.0.process == forks() {
            let shared = self.0.clone();
            briefly(py, CLOSE_TIMEOUT, move || {
                *shared.value.lock().unwrap_or_else(PoisonError::into_inner) = None;
            });
        }
    }
}

impl<T> Shared<T> {
    fn with<R>(&self, call: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        // One of the parent's threads may have held the mutex.
        if self.process != forks() {
            return Err(Error::Invalid("this was made before a fork: make a new one".into()));
        }
        // The flag keeps a thread that waits in slices from taking the mutex ahead of `close`.
        let is_open = !self.is_closed.load(Relaxed);
        let mut value = is_open.then(|| self.value.lock().unwrap_or_else(PoisonError::into_inner));
        let value = value.as_mut().and_then(|value| value.as_mut());
        call(value.ok_or_else(|| Error::Invalid("this has been closed".into()))?)
    }
}

impl<T: Send + 'static> Drop for Handle<T> {
    fn drop(&mut self) {
        Python::try_attach(|py| self.close(py));
    }
}
