//! The POSIX byte-range locks of one open file. Waiting for a range is left to the Python side.

use std::time::Duration;

use libctdb::{ByteRange, RangeMode};
use pyo3::prelude::*;

use crate::handle::Handle;

#[pyclass(frozen, module = "ctdb._native")]
pub struct RangeLocks(pub Handle<libctdb::RangeLocks>);

type Range = (u64, u64, bool);

#[pymethods]
impl RangeLocks {
    fn try_lock(&self, py: Python<'_>, offset: u64, length: u64, shared: bool) -> PyResult<()> {
        self.0.blocking(py, move |it| it.lock(offset, length, mode(shared), Duration::ZERO))
    }

    fn unlock(&self, py: Python<'_>, offset: u64, length: u64) -> PyResult<()> {
        self.0.blocking(py, move |it| it.unlock(offset, length))
    }

    fn test(
        &self,
        py: Python<'_>,
        offset: u64,
        length: u64,
        shared: bool,
    ) -> PyResult<Option<Range>> {
        let conflict = self.0.blocking(py, move |it| it.test(offset, length, mode(shared)))?;
        Ok(conflict.and_then(|it| it.piece()?.posix_range()).map(fields))
    }

    fn held(&self, py: Python<'_>) -> PyResult<Vec<Range>> {
        self.0.blocking(py, |it| Ok(it.held().map(fields).collect()))
    }

    fn close(&self, py: Python<'_>) {
        self.0.close(py);
    }
}

fn mode(shared: bool) -> RangeMode {
    if shared { RangeMode::Shared } else { RangeMode::Exclusive }
}

fn fields(range: ByteRange) -> Range {
    (range.offset, range.length, !range.exclusive)
}
