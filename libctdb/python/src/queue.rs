//! The queue through which an asyncio client runs its requests.

use std::collections::HashMap;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Mutex, MutexGuard, PoisonError};

use libctdb::Event;
use pyo3::prelude::*;

use crate::convert::{exception, invalid};
use crate::request::{Request, Shape};
use crate::wait::forks;

#[pyclass(frozen, module = "ctdb._native")]
pub struct Queue {
    /// No Python code runs while this is locked, and the GIL is held, so nobody ever waits for it.
    state: Mutex<State>,
    process: u32,
    #[pyo3(get)]
    fd: RawFd,
}

struct State {
    queue: libctdb::Queue,
    shapes: HashMap<u64, Shape>,
    last_tag: u64,
}

impl Queue {
    pub fn new(queue: libctdb::Queue) -> Self {
        let fd = queue.as_raw_fd();
        let state = Mutex::new(State { queue, shapes: HashMap::new(), last_tag: 0 });
        Self { state, process: forks(), fd }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[pymethods]
impl Queue {
    /// Returns the request's tag.
    fn submit(&self, request: &Request) -> PyResult<u64> {
        if self.process != forks() {
            return Err(invalid("this asyncio client was made before a fork: connect again"));
        }
        let submitted = {
            let State { queue, shapes, last_tag } = &mut *self.state();
            *last_tag += 1;
            let submitted = request.submit(queue, *last_tag).map(|()| *last_tag);
            submitted.inspect(|&tag| _ = shapes.insert(tag, request.shape()))
        };
        submitted.map_err(exception)
    }

    fn cancel(&self, tag: u64) {
        self.state().queue.cancel(tag);
    }

    /// Sends what was submitted, and returns each ended request's tag with its result or exception.
    fn poll(&self, py: Python<'_>) -> Vec<(u64, Py<PyAny>)> {
        let mut ended = Vec::new();
        {
            let State { queue, shapes, .. } = &mut *self.state();
            while queue.pending() > 0
                && let Some(event) = queue.poll()
            {
                if let Event::Completed(tag, result) = event {
                    ended.extend(shapes.remove(&tag).map(|shape| (tag, shape, result)));
                }
            }
        }
        let convert = |(tag, shape, result): (u64, Shape, _)| {
            (tag, shape.to_python(py, result).unwrap_or_else(|it| it.into_value(py).into_any()))
        };
        ended.into_iter().map(convert).collect()
    }
}
