//! The measurements, with one function for each section.

mod compared;
mod floor;
mod linked;
mod locks;
mod persistent;
mod scaling;
mod smb;
mod threads;

use crate::plan::Section;
use crate::runner::Runner;

/// Takes all of a section's measurements.
pub fn run(section: Section, runner: &mut Runner) {
    match section {
        Section::Smb => smb::run(runner),
        Section::Throughput => compared::throughput(runner),
        Section::Recovery => compared::recovery(runner),
        Section::Failover => compared::failover(runner),
        Section::Memory => compared::memory(runner),
        Section::Idle => compared::idle(runner),
        Section::Placement => scaling::placement(runner),
        Section::Growth => scaling::growth(runner),
        Section::Delay => scaling::delay(runner),
        Section::Persistent => persistent::run(runner),
        Section::Locks => locks::run(runner),
        Section::Linked => linked::run(runner),
        Section::All => unreachable!("`Section::expand` has replaced `All`"),
    }
}
