//! One operation, which can be run by a blocking call or through a queue.

use std::sync::Arc;
use std::time::Duration;

use libctdb::{
    Client, Database, Expect, Holder, LockOptions, Operation, Outcome, Queue, Record, Result,
};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::convert::exception;
use crate::lock::Lock;

#[pyclass(frozen, generic, module = "ctdb._native")]
pub struct Request(pub Kind);

pub enum Kind {
    Keyed(Arc<Database>, PyBackedBytes, Action),
    Publish(String, PyBackedBytes),
    Renew(Py<Lock>),
    Release(Py<Lock>),
    AwaitLoss(Py<Lock>),
}

pub enum Action {
    Fetch(Shape),
    Watch(Shape, u64, Duration),
    /// Stores a value, or with `None` deletes.
    Put(Option<PyBackedBytes>, Option<Expected>),
    Increment(i64),
    Lock(LockOptions),
}

pub enum Expected {
    Value(PyBackedBytes),
    /// The RSN 0 stands for a missing record.
    Rsn(u64),
}

/// What Python is given of a record.
#[derive(Clone, Copy)]
pub enum Shape {
    Value,
    ValueAndRsn,
    HoldersAndRsn,
}

#[pymethods]
impl Request {
    #[staticmethod]
    fn publish(topic: String, message: PyBackedBytes) -> Self {
        Self(Kind::Publish(topic, message))
    }

    #[staticmethod]
    fn renew(lock: Py<Lock>) -> Self {
        Self(Kind::Renew(lock))
    }

    #[staticmethod]
    fn release(lock: Py<Lock>) -> Self {
        Self(Kind::Release(lock))
    }

    /// Ends with an error once the lock is not surely held.
    #[staticmethod]
    fn await_loss(lock: Py<Lock>) -> Self {
        Self(Kind::AwaitLoss(lock))
    }

    /// Whether the request may last for as long as other clients like.
    #[getter]
    fn may_wait(&self) -> bool {
        use {Action::*, Kind::*};
        matches!(self.0, Keyed(.., Watch(..) | Lock(_)) | AwaitLoss(_))
    }
}

impl Request {
    pub fn submit(&self, queue: &mut Queue, tag: u64) -> Result<()> {
        let (db, key, action) = match &self.0 {
            Kind::Keyed(db, key, action) => (db, key, action),
            Kind::Publish(topic, message) => return queue.publish(tag, topic, message),
            Kind::Renew(lock) => return queue.renew_lock(tag, &lock.get().0),
            Kind::Release(lock) => return queue.release_lock(tag, &lock.get().0),
            Kind::AwaitLoss(lock) => return queue.watch_lock(tag, &lock.get().0),
        };
        let operation = match action {
            Action::Fetch(_) => Operation::Fetch,
            Action::Watch(_, seen, wait) => Operation::Watch(*seen, *wait),
            Action::Put(Some(value), None) => Operation::Store(value),
            Action::Put(Some(value), Some(it)) => Operation::StoreIf(value, it.as_expect()),
            Action::Put(None, None) => Operation::Delete,
            Action::Put(None, Some(it)) => Operation::DeleteIf(it.as_expect()),
            Action::Increment(amount) => Operation::Increment(*amount),
            Action::Lock(options) => Operation::Lock(options),
        };
        queue.submit(tag, db, key, operation)
    }

    pub fn call(&self, client: &Client) -> Result<Outcome> {
        let done = match &self.0 {
            Kind::Keyed(db, key, action) => match action {
                Action::Fetch(_) => return db.fetch(key).map(Outcome::Record),
                Action::Watch(_, seen, wait) => {
                    return db.watch(key, *seen, *wait).map(Outcome::Record);
                }
                Action::Put(Some(value), None) => db.store(key, value),
                Action::Put(Some(value), Some(it)) => db.store_if(key, value, it.as_expect()),
                Action::Put(None, None) => db.delete(key),
                Action::Put(None, Some(it)) => db.delete_if(key, it.as_expect()),
                Action::Increment(amount) => return db.increment(key, *amount).map(Outcome::Sum),
                Action::Lock(options) => return db.lock_with(key, options).map(Outcome::Held),
            },
            Kind::Publish(topic, message) => client.publish(topic, message),
            Kind::Renew(lock) => lock.get().0.renew(),
            Kind::Release(lock) => lock.get().0.release(),
            Kind::AwaitLoss(lock) => lock.get().0.wait_for_loss(Duration::MAX),
        };
        done.map(|()| Outcome::Done)
    }

    pub fn shape(&self) -> Shape {
        match self.0 {
            Kind::Keyed(.., Action::Fetch(shape) | Action::Watch(shape, ..)) => shape,
            _ => Shape::Value,
        }
    }
}

impl Expected {
    fn as_expect(&self) -> Expect<'_> {
        match self {
            Self::Value(value) => Expect::Value(value),
            Self::Rsn(rsn) => Expect::Rsn(*rsn),
        }
    }
}

impl Shape {
    pub fn to_python(self, py: Python<'_>, result: Result<Outcome>) -> PyResult<Py<PyAny>> {
        match (result.map_err(exception)?, self) {
            (Outcome::Record(record), Self::Value) => value(&record).into_py_any(py),
            (Outcome::Record(record), Self::ValueAndRsn) => {
                (value(&record), record.rsn()).into_py_any(py)
            }
            (Outcome::Record(record), Self::HoldersAndRsn) => {
                let holders = Holder::all_in(&record);
                let fields = holders
                    .iter()
                    .map(|it| (it.value(), it.token(), it.node(), it.pid(), it.is_shared()));
                (Vec::from_iter(fields), record.rsn()).into_py_any(py)
            }
            (Outcome::Sum(sum), _) => sum.into_py_any(py),
            (Outcome::Held(lock), _) => Lock(Arc::new(lock)).into_py_any(py),
            _ => Ok(py.None()),
        }
    }
}

/// A record that has only pieces is listed, so the mapping must have a value for it: an empty one.
pub fn value(record: &Record) -> Option<&[u8]> {
    record.exists().then(|| record.value().unwrap_or_default())
}
