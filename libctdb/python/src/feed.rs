//! A subscription or a watcher, either of which is a descriptor and a stream of events.

use std::os::fd::{AsRawFd, RawFd};

use libctdb::{Delivery, Subscription, WatchEvent, Watcher};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::convert::duration;
use crate::handle::Handle;
use crate::request::value;
use crate::wait::in_slices;

#[pyclass(frozen, module = "ctdb._native")]
pub struct Feed {
    source: Handle<Source>,
    #[pyo3(get)]
    fd: RawFd,
}

enum Source {
    Subscription(Box<Subscription>),
    Watcher(Box<Watcher>),
}

enum Event {
    Delivery(Delivery),
    Watch(WatchEvent),
}

impl Feed {
    pub fn of_subscription(it: Subscription) -> Self {
        Self { fd: it.as_raw_fd(), source: Handle::new(Source::Subscription(it.into())) }
    }

    pub fn of_watcher(it: Watcher) -> Self {
        Self { fd: it.as_raw_fd(), source: Handle::new(Source::Watcher(it.into())) }
    }
}

#[pymethods]
impl Feed {
    /// The next event's name and fields, unless `timeout` passes first.
    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Py<PyAny>> {
        let event = in_slices(py, duration(timeout)?, |slice| {
            self.source.with(|source| match source {
                Source::Subscription(it) => Ok(it.wait(slice)?.map(Event::Delivery)),
                Source::Watcher(it) => Ok(it.wait(slice)?.map(Event::Watch)),
            })
        })?;
        match event {
            None => Ok(py.None()),
            Some(Event::Delivery(Delivery::Message { message: bytes, .. })) => {
                ("message", bytes).into_py_any(py)
            }
            Some(Event::Delivery(Delivery::Missed(count))) => ("missed", count).into_py_any(py),
            Some(Event::Watch(WatchEvent::Changed { key, record, .. })) => {
                ("changed", key, value(&record), record.rsn()).into_py_any(py)
            }
            Some(Event::Watch(WatchEvent::CaughtUp)) => ("caught up",).into_py_any(py),
            Some(Event::Watch(WatchEvent::FellBehind)) => ("fell behind",).into_py_any(py),
            Some(_) => unreachable!("libctdb has an event that this package lacks"),
        }
    }

    fn close(&self, py: Python<'_>) {
        self.source.close(py);
    }
}
