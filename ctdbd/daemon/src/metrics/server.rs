//! The threads that serve scrapes.
//!
//! All that the event loop does for a scrape is copy its figures, at its next tick, so no number of
//! scrapes can keep it busy.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use super::http;
use super::sample::Sample;

/// How many connections are served at once. Further ones wait in the kernel's backlog.
const THREADS: usize = 4;
/// How long a scrape waits for the event loop.
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause after a failure to accept, which a lack of descriptors would repeat at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The channel on which a scrape waits for its figures.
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

    /// Gives each scrape that waits a fresh sample.
    pub fn answer_scrapes(&self, take: impl Fn() -> Sample) {
        for scrape in self.0.try_iter().take(THREADS) {
            scrape.send(take()).ok();
        }
    }
}

fn work(listener: &TcpListener, scrapes: &SyncSender<Scrape>) {
    let page = || {
        let (scrape, answer) = mpsc::channel();
        scrapes.try_send(scrape).ok()?;
        answer.recv_timeout(SAMPLE_TIMEOUT).ok().map(|sample: Sample| sample.encode())
    };
    for stream in listener.incoming() {
        if let Err(error) = stream.map(|stream| http::serve(stream, page)) {
            tracing::debug!("cannot accept a scrape: {error}");
            thread::sleep(ACCEPT_PAUSE);
        }
    }
}
