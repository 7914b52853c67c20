//! A lock that has been granted. Renewing and releasing it are requests.

use std::sync::Arc;

use pyo3::prelude::*;

use crate::convert::{duration, exception};
use crate::wait::in_slices;

#[pyclass(frozen, module = "ctdb._native")]
pub struct Lock(pub Arc<libctdb::Lock>);

#[pymethods]
impl Lock {
    #[getter]
    fn token(&self) -> u64 {
        self.0.token()
    }

    #[getter]
    fn key(&self) -> &[u8] {
        self.0.key()
    }

    fn check(&self, py: Python<'_>) -> PyResult<()> {
        py.detach(|| self.0.check()).map_err(exception)
    }

    /// Returns whether the lock has stopped being surely held within `timeout`.
    fn wait_for_loss(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        let lost = in_slices(py, duration(timeout)?, |slice| Ok(self.0.wait_for_loss(slice).err()));
        Ok(lost?.is_some())
    }

    fn release_nowait(&self) {
        self.0.release_nowait();
    }
}

impl Drop for Lock {
    /// libctdb's own drop might wait for the daemon, while this thread has the GIL.
    fn drop(&mut self) {
        self.0.release_nowait();
    }
}
