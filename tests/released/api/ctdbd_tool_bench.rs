//! The released items of `ctdbd::tool::bench`.

use std::fmt::{Debug, Display};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use ctdbd::tool::bench::{
    Crew, Ctdb, Figures, Job, Key, Limit, Meter, NETBENCH, Piece, SPARSE, Step, Target, Trace,
    VALUE, Workload, bump, count, first_value, serve,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::declare::{Stub, any};

released! {
    type Key = [u8; 24];
    const NETBENCH: &str;
    type Piece = [u8; 32];
    const SPARSE: u64;
    impl Stub {
        fn create(&mut Self, &Key) -> anyhow::Result<()>;
        fn submit(&mut Self, u64, &Key) -> anyhow::Result<()>;
        fn complete(&mut Self) -> anyhow::Result<u64>;
        fn routes(&Self) -> [u64; 2];
    }
    const VALUE: usize;
    fn bump(&mut [u8]);
    fn count(&[u8]) -> anyhow::Result<u64>;
    fn first_value() -> [u8; 100];

    traits Crew: Send, Sync;
    impl Crew {
        fn prepare(&Job, &mut Command) -> anyhow::Result<Self>;
        fn run(&mut Self) -> anyhow::Result<Vec<Figures>>;
        fn check(Self) -> anyhow::Result<()>;
    }

    traits Ctdb: Target, Send, Sync;

    struct Figures { ops: u64, ops_per_s: f64, cpu: Duration, routes: [u64; 2], .. }
    traits Figures: Clone, Debug, Default, Serialize, DeserializeOwned, Send, Sync;
    impl Figures {
        fn total(&[Self]) -> Self;
        fn wait(&Self, u64) -> Duration;
        fn bypass_share(&Self) -> Option<f64>;
    }

    struct Job {
        workload: Workload, limit: Limit, addresses: Vec<PathBuf>, keys: u64, pieces: u64,
        trace: PathBuf, ..
    }
    traits Job: Clone, Debug, Serialize, DeserializeOwned, Send, Sync;
    impl Job {
        fn new(Workload, Limit, Vec<PathBuf>) -> Self;
        fn clients(&Self) -> usize;
    }

    enum Limit { Time(Duration), Count(u64) }
    traits Limit: Copy, Debug, PartialEq, Serialize, DeserializeOwned, Send, Sync;

    traits Meter: Send, Sync;
    impl Meter {
        fn start(Limit) -> anyhow::Result<Self>;
        fn note(&mut Self, Instant);
        fn is_over(&Self) -> bool;
        fn finish(Self) -> anyhow::Result<Figures>;
    }

    struct Step { file: u32, handle: u32, range: Option<u32>, takes: bool }
    traits Step: Copy, Debug, Eq, Send, Sync;

    struct Trace { steps: Vec<Step>, paths: Vec<String>, ranges: Vec<(u64, u64)> }
    traits Trace: Debug, Default, Eq, Send, Sync;
    impl Trace {
        fn load(&Path) -> anyhow::Result<Self>;
        fn releases_after(&Self, usize) -> dyn Iterator<Item = &Step>;
    }

    enum Workload {
        LocalRead, LocalWrite, Netbench, Create, Fill, Pipeline, Ring, Spread, Hot, ReadMostly,
        Private, Shifting, Pieces,
    }
    traits Workload: Copy, Debug, Eq, ValueEnum, Serialize, DeserializeOwned, Display, Send, Sync;
}

impl Target for Stub {
    fn connect(_: &Path, _: Workload) -> anyhow::Result<Self> {
        any()
    }
    fn read(&mut self, _: &Key) -> anyhow::Result<u64> {
        any()
    }
    fn write(&mut self, _: &Key) -> anyhow::Result<()> {
        any()
    }
    fn append(&mut self, _: &Key, _: &Piece) -> anyhow::Result<()> {
        any()
    }
    fn remove(&mut self, _: &Key, _: &Piece) -> anyhow::Result<()> {
        any()
    }
    fn pieces(&mut self, _: &Key) -> anyhow::Result<usize> {
        any()
    }
}

/// The notation has no place for generic arguments that cannot be inferred.
fn with_explicit_generics(meter: &mut Meter) -> anyhow::Result<u64> {
    serve::<Stub>()?;
    meter.run::<16>(|_: u64| Ok(()))
}
