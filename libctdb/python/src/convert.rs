//! Turns libctdb's errors into the package's exceptions, and Python's seconds into durations.

use std::time::Duration;

use libctdb::Error;
use pyo3::prelude::*;

pub fn exception(error: Error) -> PyErr {
    let class = match error {
        Error::Conflict(_) => "Conflict",
        Error::Unmet(_) => "Unmet",
        Error::NotLocked | Error::NotHeld => "LockLost",
        Error::Timeout(_) => "Timeout",
        Error::Invalid(_) => "Invalid",
        Error::TooLarge(_) => "TooLarge",
        Error::Unavailable(_) => "Unavailable",
        Error::OutcomeUnknown(_) => "OutcomeUnknown",
        Error::Overloaded(_) => "Overloaded",
        Error::NoSpace(_) => "NoSpace",
        Error::Denied(_) => "Denied",
        _ => "Error",
    };
    let message = match class {
        "LockLost" => "the lock is gone: it was released, it lapsed, or its daemon was lost".into(),
        _ => error.to_string(),
    };
    Python::attach(|py| {
        let made = py.import("ctdb.errors").and_then(|it| it.call_method1(class, (message,)));
        made.map_or_else(|failure| failure, PyErr::from_value)
    })
}

pub fn invalid(why: impl Into<String>) -> PyErr {
    exception(Error::Invalid(why.into()))
}

/// `None` stands for no limit.
pub fn duration(seconds: Option<f64>) -> PyResult<Duration> {
    match seconds.unwrap_or(f64::INFINITY) {
        seconds @ 0.0.. => Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)),
        other => Err(invalid(format!("a time is 0 or more seconds, and this is {other}"))),
    }
}
