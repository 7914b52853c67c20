//! The released items of `ctdbd::program`.

use std::process::ExitCode;

use clap::Command;
use ctdbd::program::{command, main};

released! {
    fn command() -> Command;
    fn main() -> ExitCode;
}
