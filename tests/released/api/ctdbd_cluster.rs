//! The released items of `ctdbd::cluster`.

use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use ctdbd::admin::{Request, Status};
use ctdbd::cluster::{LocalCluster, Signal};
use ctdbd::config::Config;

released! {
    traits LocalCluster: Send, Sync;
    impl LocalCluster {
        fn create(&Path, usize, PathBuf, fn(&mut Config)) -> anyhow::Result<Self>;
        fn exists(&Path) -> bool;
        fn open(&Path) -> anyhow::Result<Self>;
        fn with_program(Self, PathBuf) -> Self;
        fn dir(&Self) -> &Path;
        fn vnnmap(&Self) -> &Path;
        fn nodes(&Self) -> Vec<usize>;
        fn running(&Self) -> Vec<usize>;
        fn config(&Self, usize) -> &Config;
        fn config_path(&Self, usize) -> &Path;
        fn socket(&Self, usize) -> &Path;
        fn log(&Self, usize) -> String;
        fn pid(&Self, usize) -> Option<u32>;
        fn up(&mut Self) -> anyhow::Result<u64>;
        fn start(&mut Self, usize) -> anyhow::Result<()>;
        fn signal(&Self, usize, nix::sys::signal::Signal) -> anyhow::Result<()>;
        fn wait_exit(&mut Self, usize) -> anyhow::Result<Option<ExitStatus>>;
        fn kill(&mut Self, usize) -> anyhow::Result<()>;
        fn stop(&mut Self, usize) -> anyhow::Result<()>;
        fn admin(&Self, usize, &Request) -> anyhow::Result<String>;
        fn status(&Self, usize) -> anyhow::Result<Status>;
        fn wait_serving(&Self, &[usize]) -> anyhow::Result<u64>;
        fn add_node(&mut Self) -> anyhow::Result<usize>;
        fn down(&mut Self) -> anyhow::Result<()>;
        fn detach(Self);
    }
}
