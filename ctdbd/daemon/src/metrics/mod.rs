//! Prometheus metrics.
//!
//! A few threads speak HTTP. All that the event loop does is copy its figures, at its next tick, so
//! no number of scrapes can keep it busy.

mod http;
mod sample;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use ctdb_protocol::Time;

use self::sample::Sample;
use super::life::Life;

/// How many connections are served at once. Further ones wait in the kernel's backlog.
const THREADS: usize = 4;
/// How long a scrape waits for the event loop.
const LOOP_WAIT: Duration = Duration::from_secs(5);
/// The pause after a failure to accept, which a lack of descriptors would repeat at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Where a scrape wants its figures.
type Scrape = Sender<Sample>;

pub struct Metrics(Receiver<Scrape>);

impl Metrics {
    /// Starts the threads, which last as long as the process.
    pub fn serve(address: SocketAddr) -> Result<Self> {
        let listener = Arc::new(TcpListener::bind(address).with_context(|| {
            format!("cannot serve metrics on {address}; give `metrics` a free port of this machine")
        })?);
        let (scrapes, waiting) = mpsc::sync_channel(THREADS);
        for _ in 0..THREADS {
            let (listener, scrapes) = (listener.clone(), scrapes.clone());
            thread::Builder::new()
                .name("metrics".into())
                .spawn(move || work(&listener, &scrapes))?;
        }
        tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
        Ok(Self(waiting))
    }
}

fn work(listener: &TcpListener, scrapes: &SyncSender<Scrape>) {
    let page = || {
        let (scrape, answer) = mpsc::channel();
        scrapes.try_send(scrape).ok()?;
        answer.recv_timeout(LOOP_WAIT).ok().map(|sample: Sample| sample.encode())
    };
    for stream in listener.incoming() {
        if let Err(error) = stream.map(|stream| http::serve(stream, page)) {
            tracing::debug!("cannot accept a scrape: {error}");
            thread::sleep(ACCEPT_PAUSE);
        }
    }
}

impl Life<'_> {
    pub fn answer_scrapes(&self, now: Time) {
        let Some(Metrics(waiting)) = &self.host.metrics else { return };
        for scrape in waiting.try_iter().take(THREADS) {
            let sample = Sample {
                status: self.status(now),
                persistent_serving: self.host.persistent.serves(now),
                core: self.core.counters(),
                link: self.core.links().stats(),
                store: self.core.store().usage(),
                latency: self.meter.latency(),
                databases: self.databases.len(),
                log_lines_dropped: self.host.log.dropped(),
            };
            scrape.send(sample).ok();
        }
    }
}
