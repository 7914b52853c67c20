//! The C API, which wraps the Rust one. The exported items' comments become `include/ctdb.h`.
//!
//! A C pointer is an `Option` of a reference here, or of a `Box` where ownership passes. So the
//! signatures state what C must uphold, and only bytes, strings and callbacks need `unsafe` code.

#![allow(unsafe_code, reason = "exporting a symbol counts as unsafe")]
#![allow(non_camel_case_types, reason = "the types have their C names")]

mod condition;
mod context;
mod data;
mod database;
mod error;
mod lock;
mod piece;
mod queue;
mod ranges;
mod record;
mod smb;
mod subscription;
mod transaction;
mod update;
mod watcher;
