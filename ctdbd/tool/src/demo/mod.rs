//! `ctdbd demo`: starts three daemons, runs scenarios that check what they show, and cleans up.
//!
//! The scenarios run on a thread of their own. The main thread only prints and cleans up, so Ctrl-C
//! takes effect at once, whatever a scenario is waiting for.

mod command;
mod load;
mod runner;
mod scenarios;

pub use self::command::Demo;
