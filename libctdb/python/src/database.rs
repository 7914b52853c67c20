//! A database, which makes the requests and handles for its records.

use std::sync::Arc;

use libctdb::LockOptions;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::convert::{duration, invalid};
use crate::feed::Feed;
use crate::handle::Handle;
use crate::ranges::RangeLocks;
use crate::request::{Action, Expected, Kind, Request, Shape};
use crate::wait::blocking;

/// The most keys that one call passes to Python.
const KEYS_PER_CALL: usize = 1000;

#[pyclass(frozen, module = "ctdb._native")]
pub struct Database(pub Arc<libctdb::Database>);

#[pymethods]
impl Database {
    #[getter]
    fn name(&self) -> &str {
        self.0.name()
    }

    #[getter]
    fn is_persistent(&self) -> bool {
        self.0.is_persistent()
    }

    fn get(&self, key: PyBackedBytes) -> Request {
        self.request(key, Action::Fetch(Shape::Value))
    }

    /// Reads a record: at once, or when its RSN is no longer `seen`.
    fn fetch(&self, key: PyBackedBytes, seen: Option<u64>, wait: Option<f64>) -> PyResult<Request> {
        self.read(key, Shape::ValueAndRsn, seen, wait)
    }

    /// Like `fetch`, on a database of `lock_records`.
    fn holders(
        &self,
        key: PyBackedBytes,
        seen: Option<u64>,
        wait: Option<f64>,
    ) -> PyResult<Request> {
        self.read(key, Shape::HoldersAndRsn, seen, wait)
    }

    fn put(
        &self,
        key: PyBackedBytes,
        value: PyBackedBytes,
        if_missing: bool,
        if_value: Option<PyBackedBytes>,
        if_rsn: Option<u64>,
    ) -> PyResult<Request> {
        Ok(self.request(key, Action::Put(Some(value), expected(if_missing, if_value, if_rsn)?)))
    }

    fn delete(
        &self,
        key: PyBackedBytes,
        if_value: Option<PyBackedBytes>,
        if_rsn: Option<u64>,
    ) -> PyResult<Request> {
        Ok(self.request(key, Action::Put(None, expected(false, if_value, if_rsn)?)))
    }

    fn incr(&self, key: PyBackedBytes, amount: i64) -> Request {
        self.request(key, Action::Increment(amount))
    }

    /// Call `lock_records` first. Otherwise submitting this request would wait for the daemon.
    fn lock(
        &self,
        key: PyBackedBytes,
        shared: bool,
        timeout: Option<f64>,
        ttl: Option<f64>,
        value: PyBackedBytes,
    ) -> PyResult<Request> {
        let mut options = LockOptions::new().shared(shared).wait(duration(timeout)?).value(&value);
        if ttl.is_some() {
            options = options.ttl(duration(ttl)?);
        }
        Ok(self.request(key, Action::Lock(options)))
    }

    fn lock_records(&self, py: Python<'_>) -> PyResult<Self> {
        let db = self.0.clone();
        blocking(py, move || db.lock_records()).map(|records| Self(records.into()))
    }

    fn keys(&self, prefix: PyBackedBytes, after: Option<PyBackedBytes>) -> Keys {
        Keys(Handle::new(after.iter().fold(self.0.list(&prefix), |keys, key| keys.after(key))))
    }

    fn watch_prefix(&self, py: Python<'_>, prefix: PyBackedBytes) -> PyResult<Feed> {
        let (db, prefix) = (self.0.clone(), prefix.to_vec());
        blocking(py, move || db.watch_prefix(&prefix)).map(Feed::of_watcher)
    }

    fn range_locks(&self, key: PyBackedBytes) -> RangeLocks {
        RangeLocks(Handle::new(self.0.range_locks(&key)))
    }
}

impl Database {
    fn request(&self, key: PyBackedBytes, action: Action) -> Request {
        Request(Kind::Keyed(self.0.clone(), key, action))
    }

    fn read(
        &self,
        key: PyBackedBytes,
        shape: Shape,
        seen: Option<u64>,
        wait: Option<f64>,
    ) -> PyResult<Request> {
        let wait = duration(wait)?;
        Ok(self
            .request(key, seen.map_or(Action::Fetch(shape), |rsn| Action::Watch(shape, rsn, wait))))
    }
}

fn expected(
    missing: bool,
    value: Option<PyBackedBytes>,
    rsn: Option<u64>,
) -> PyResult<Option<Expected>> {
    match (missing, value, rsn) {
        (true, None, None) => Ok(Some(Expected::Rsn(0))),
        (false, Some(value), None) => Ok(Some(Expected::Value(value))),
        (false, None, rsn) => Ok(rsn.map(Expected::Rsn)),
        _ => Err(invalid("give only one of if_missing, if_value and if_rsn")),
    }
}

#[pyclass(frozen, module = "ctdb._native")]
pub struct Keys(Handle<libctdb::Keys>);

#[pymethods]
impl Keys {
    /// The next keys, or none at the end.
    fn take(&self, py: Python<'_>) -> PyResult<Vec<Vec<u8>>> {
        self.0.blocking(py, |keys| keys.take(KEYS_PER_CALL).collect())
    }
}
