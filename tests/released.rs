//! Programs, scripts and files that were made for release 04d489b keep working.

#[macro_use]
#[path = "released/declare.rs"]
mod declare;

#[path = "released/api/mod.rs"]
mod api;
