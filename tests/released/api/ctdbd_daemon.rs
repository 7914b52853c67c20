//! The released items of `ctdbd::daemon`.

use std::fmt::Debug;
use std::process::ExitCode;

use ctdbd::daemon::{Args, Check, run};

released! {
    fn run(&Args) -> ExitCode;

    traits Args: Debug, clap::Args, Send, Sync;

    traits Check: Debug, clap::Args, Send, Sync;
    impl Check {
        fn run(&Self) -> ExitCode;
    }
}
