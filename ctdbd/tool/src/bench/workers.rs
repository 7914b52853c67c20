//! The worker processes of a run, each of which is one client of the database under test.
//!
//! The parent keeps them in step by lines of JSON on their standard input and output. Each worker
//! gets its job and prepares. Then all warm up, then all run, and last all check the records.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::signal::Signal;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::client::Client;
use super::meter::Measurements;
use super::target::Target;
use super::workload::Job;

/// Worker processes that are ready to run. They end when this is dropped, or its thread ends.
pub struct WorkerPool {
    workers: Vec<Worker>,
    /// How many values all workers together overwrote, which the final check needs.
    writes: u64,
}

struct Worker {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl WorkerPool {
    /// Starts `program`, which must call [`run_worker`], once for each client, and lets them prepare.
    pub fn prepare(job: &Job, program: &mut Command) -> Result<Self> {
        let mut pool = Self { workers: Vec::new(), writes: 0 };
        for me in 0..job.clients() {
            let process = program.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
            let mut process = process.context("cannot start a client process")?;
            let answers = BufReader::new(process.stdout.take().expect("it is piped"));
            pool.workers.push(Worker { process, answers });
            pool.workers[me].send(&(job, me))?;
        }
        pool.collect::<()>()?;
        pool.next_phase::<()>(&())?;
        Ok(pool)
    }

    /// Runs the workload, and returns what each client measured.
    pub fn run(&mut self) -> Result<Vec<Measurements>> {
        let answers = self.next_phase::<(Measurements, u64)>(&())?;
        self.writes = answers.iter().map(|(_, writes)| writes).sum();
        Ok(answers.into_iter().map(|(measured, _)| measured).collect())
    }

    /// Fails unless the records are as the run must have left them.
    pub fn check(mut self) -> Result<()> {
        let writes = self.writes;
        self.next_phase::<()>(&writes).context("the check after the run failed")?;
        self.workers.iter_mut().try_for_each(|worker| Ok(worker.process.wait().map(drop)?))
    }

    /// Sends `command` to every worker, and returns their answers.
    fn next_phase<T: DeserializeOwned>(&mut self, command: &impl Serialize) -> Result<Vec<T>> {
        self.workers.iter_mut().try_for_each(|worker| worker.send(command))?;
        self.collect()
    }

    fn collect<T: DeserializeOwned>(&mut self) -> Result<Vec<T>> {
        // A worker's error can cross the pipe only as text.
        let receive_one = |worker: &mut Worker| {
            receive::<Result<T, String>>(&mut worker.answers)?.map_err(|why| anyhow!(why))
        };
        let workers = self.workers.iter_mut().enumerate();
        workers
            .map(|(me, worker)| receive_one(worker).with_context(|| format!("client {me}")))
            .collect()
    }
}

impl Worker {
    fn send(&mut self, command: &impl Serialize) -> Result<()> {
        send(self.process.stdin.as_mut().context("a client process has ended")?, command)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

/// The main function of a worker of a [`WorkerPool`]. Failures are reported to the pool.
pub fn run_worker<T: Target>() -> Result<()> {
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    handle_commands::<T>()
        .or_else(|error| send(&mut io::stdout(), &Err::<(), _>(format!("{error:#}"))))
}

fn handle_commands<T: Target>() -> Result<()> {
    fn answer(value: impl Serialize) -> Result<()> {
        send(&mut io::stdout(), &Ok::<_, String>(value))
    }
    let commands = &mut io::stdin().lock();
    let (job, me) = receive(commands)?;
    let mut client = Client::<T>::prepare(job, me)?;
    answer(())?;
    receive::<()>(commands)?;
    client.warm_up().and_then(answer)?;
    receive::<()>(commands)?;
    answer((client.run()?, client.writes))?;
    client.check(receive(commands)?)?;
    answer(())
}

fn send(to: &mut impl Write, message: &impl Serialize) -> Result<()> {
    let line = serde_json::to_string(message)? + "\n";
    to.write_all(line.as_bytes()).and_then(|()| to.flush()).context("a process has ended early")
}

fn receive<T: DeserializeOwned>(from: &mut impl BufRead) -> Result<T> {
    let mut line = String::new();
    ensure!(from.read_line(&mut line)? > 0, "a process has ended early");
    Ok(serde_json::from_str(&line)?)
}
