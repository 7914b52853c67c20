//! The front end for Prometheus: an HTTP server with one page of metrics.

mod http;
mod sample;
mod server;
mod sites;

pub use self::sample::Sample;
pub use self::server::Metrics;
