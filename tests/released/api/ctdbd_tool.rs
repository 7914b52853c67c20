//! The released items of `ctdbd::tool`.

use std::process::ExitCode;

use clap::Command;
use ctdbd::tool::{command, main};

released! {
    fn command() -> Command;
    fn main() -> ExitCode;
}
