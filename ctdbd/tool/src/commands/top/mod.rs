//! `ctdb top`: shows the cluster's load, full-screen or as a series of frames.

mod sample;
mod screen;
mod view;

use std::io::{self, IsTerminal};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::Result;

use self::sample::{Frame, Sampler};
use self::screen::Screen;
use super::context::Context;
use super::exit::Exit;
use crate::words::seconds;

const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// The size of a frame that goes to a pipe.
const PIPED_SIZE: view::Size = view::Size { columns: 200, rows: 100 };

/// Show rates, bypass share, migrations, latency and the hottest keys, live. `q` quits
///
/// With --json or --count, or into a pipe, it prints one frame after another.
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The time between frames
    #[arg(short, long, value_name = "SECONDS", value_parser = interval, default_value = "1")]
    interval: Duration,
    /// Stop after this many frames
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    Some(seconds(text)?).filter(|&span| span >= MIN_INTERVAL).ok_or("give at least 0.1 seconds")
}

impl Args {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let mut sampler = Sampler::new(context.connect()?);
        let is_dumb = std::env::var_os("TERM").is_none_or(|term| term == "dumb");
        if !(context.json || self.count.is_some() || is_dumb) && io::stdout().is_terminal() {
            return live(sampler, self.interval);
        }
        sampler.frame();
        let mut exit = Exit::Done;
        for _ in 0..self.count.unwrap_or(u64::MAX) {
            thread::sleep(self.interval);
            let frame = sampler.frame();
            context.print(&frame, view::draw(&frame, PIPED_SIZE).join("\n") + "\n")?;
            exit = if frame.trouble.is_some() { Exit::Unavailable } else { Exit::Done };
        }
        Ok(exit)
    }
}

/// Runs the full-screen view. Sampling has its own thread, so that a silent node delays neither a
/// key nor a signal.
fn live(mut sampler: Sampler, interval: Duration) -> Result<Exit> {
    let mut screen = Screen::open()?;
    let (sender, frames) = mpsc::sync_channel(1);
    thread::spawn(move || {
        // Rates take two samples, and the first picture should not take a long interval.
        let mut pause = interval.min(Duration::from_millis(500));
        while sender.send(sampler.frame()).is_ok() {
            thread::sleep(std::mem::replace(&mut pause, interval));
        }
    });
    let mut frame = Frame { trouble: Some("waiting for the daemon".into()), ..Frame::default() };
    while screen.wait(Duration::from_millis(50))? {
        frame = frames.try_recv().unwrap_or(frame);
        screen.draw(view::draw(&frame, Screen::size()))?;
    }
    Ok(Exit::Done)
}
