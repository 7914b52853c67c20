//! A connection to the daemon, which runs requests for the threads that wait for them.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use libctdb::{Builder, Error, Event, Outcome, Result};
use pyo3::prelude::*;

use crate::convert::duration;
use crate::database::Database;
use crate::feed::Feed;
use crate::queue::Queue;
use crate::request::Request;
use crate::wait::{blocking, forks, in_slices, is_main_thread};

/// A queue, and the process that it is good for.
type MainQueue = Option<(u32, Box<libctdb::Queue>)>;

#[pyclass(frozen, module = "ctdb._native")]
pub struct Client {
    client: libctdb::Client,
    /// The main thread's queue. It is taken out while in use, since a signal handler may make calls.
    queue: Mutex<MainQueue>,
}

#[pymethods]
impl Client {
    #[new]
    fn new(
        py: Python<'_>,
        socket: Option<PathBuf>,
        bypass: bool,
        reconnect_timeout: f64,
        silence_timeout: f64,
    ) -> PyResult<Self> {
        let builder = (socket.into_iter().fold(libctdb::Client::builder(), Builder::socket))
            .bypass(bypass)
            .reconnect_timeout(duration(Some(reconnect_timeout))?)
            .silence_timeout(duration(Some(silence_timeout))?);
        Ok(Self { client: blocking(py, || builder.connect())?, queue: Mutex::default() })
    }

    fn attach(&self, py: Python<'_>, name: String) -> PyResult<Database> {
        self.blocking(py, move |it| it.attach(&name)).map(|db| Database(db.into()))
    }

    fn create_persistent(&self, py: Python<'_>, name: String) -> PyResult<Database> {
        self.blocking(py, move |it| it.create_persistent(&name)).map(|db| Database(db.into()))
    }

    fn subscribe(&self, py: Python<'_>, topic: String) -> PyResult<Feed> {
        self.blocking(py, move |it| it.subscribe(&topic)).map(Feed::of_subscription)
    }

    fn queue(&self, py: Python<'_>) -> PyResult<Queue> {
        self.blocking(py, libctdb::Client::queue).map(Queue::new)
    }

    /// Runs a request to its end. The main thread uses a queue, whose waits can be cut short. Other
    /// threads block, since each queue would take three descriptors, and wake for every answer.
    fn run(&self, py: Python<'_>, request: &Request) -> PyResult<Py<PyAny>> {
        let result = match is_main_thread() {
            true => self.run_on_queue(py, request)?,
            false => py.detach(|| request.call(&self.client)),
        };
        request.shape().to_python(py, result)
    }

    fn close(&self) {
        self.client.close();
        self.main_queue().take();
    }
}

impl Client {
    fn blocking<T: Send + 'static>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&libctdb::Client) -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let client = self.client.clone();
        blocking(py, move || call(&client))
    }

    fn main_queue(&self) -> MutexGuard<'_, MainQueue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The outer error is a signal handler's, or says that there is no queue to be had.
    fn run_on_queue(&self, py: Python<'_>, request: &Request) -> PyResult<Result<Outcome>> {
        let (process, kept) = (forks(), self.main_queue().take());
        let mut queue = match kept {
            Some((made_in, queue)) if made_in == process => queue,
            _ => self.blocking(py, libctdb::Client::queue)?.into(),
        };
        let ended = match request.submit(&mut queue, 0).map(|()| queue.poll()) {
            Err(error) => Ok(Err(error)),
            Ok(Some(Event::Completed(_, result))) => Ok(result),
            Ok(_) => wait_for_end(py, &mut queue),
        };
        match ended {
            Ok(_) => *self.main_queue() = Some((process, queue)),
            // Dropping the queue withdraws the request, and releases a lock that is granted too late.
            Err(_) => py.detach(|| drop(queue)),
        }
        ended
    }
}

fn wait_for_end(py: Python<'_>, queue: &mut libctdb::Queue) -> PyResult<Result<Outcome>> {
    let ended = in_slices(py, Duration::MAX, |slice| match queue.wait(slice) {
        Some(Event::Completed(_, result)) => Ok(Some(result)),
        _ if queue.pending() == 0 => Err(Error::Invalid("a signal handler has forked".into())),
        _ => Ok(None),
    })?;
    Ok(ended.expect("the wait has no limit"))
}
