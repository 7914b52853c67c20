//! `ctdb._native`, on which the Python package in `lib/ctdb` is built.
//!
//! An operation is a `Request`. A `Client` runs one and waits, and a `Queue` runs many for asyncio.
//! What libctdb offers only as a blocking call goes through `wait`, so that Ctrl-C can end it.
//! `lib/ctdb/_native.pyi` has the types, and the classes that programs use have the documentation.

mod client;
mod convert;
mod database;
mod feed;
mod handle;
mod lock;
mod queue;
mod ranges;
mod request;
mod wait;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        client::Client, database::Database, database::Keys, feed::Feed, lock::Lock, queue::Queue,
        ranges::RangeLocks, request::Request, wait::note_fork,
    };
}
