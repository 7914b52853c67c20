//! The client processes of a run, kept in step by lines of JSON on their standard input and output.
//!
//! Each gets its job and prepares. Then all warm up, then run, and then check what is left.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::signal::Signal;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::client::Client;
use super::{Figures, Job, Target};

/// Client processes that are ready to run. They end when this is dropped, or its thread ends.
pub struct Crew {
    members: Vec<Member>,
    writes: u64,
}

struct Member {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Crew {
    /// Starts `program`, which must call [`serve`], once for each client, and lets them prepare.
    pub fn prepare(job: &Job, program: &mut Command) -> Result<Self> {
        let mut crew = Self { members: Vec::new(), writes: 0 };
        for me in 0..job.clients() {
            let process = program.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
            let mut process = process.context("cannot start a client process")?;
            let answers = BufReader::new(process.stdout.take().expect("it is piped"));
            crew.members.push(Member { process, answers });
            crew.members[me].tell(&(job, me))?;
        }
        crew.collect::<()>()?;
        crew.members.iter_mut().try_for_each(|member| member.tell(&()))?;
        crew.collect::<()>()?;
        Ok(crew)
    }

    /// Runs the workload, and returns what each client measured.
    pub fn run(&mut self) -> Result<Vec<Figures>> {
        self.members.iter_mut().try_for_each(|member| member.tell(&()))?;
        let answers = self.collect::<(Figures, u64)>()?;
        self.writes = answers.iter().map(|(_, writes)| writes).sum();
        Ok(answers.into_iter().map(|(figures, _)| figures).collect())
    }

    /// Fails unless the records are as the run must have left them.
    pub fn check(mut self) -> Result<()> {
        self.members.iter_mut().try_for_each(|member| member.tell(&self.writes))?;
        self.collect::<()>().context("the check after the run failed")?;
        self.members.iter_mut().try_for_each(|member| Ok(member.process.wait().map(drop)?))
    }

    fn collect<T: DeserializeOwned>(&mut self) -> Result<Vec<T>> {
        let hear = |member: &mut Member| {
            receive::<Result<T, String>>(&mut member.answers)?.map_err(|why| anyhow!(why))
        };
        let members = self.members.iter_mut().enumerate();
        members.map(|(me, member)| hear(member).with_context(|| format!("client {me}"))).collect()
    }
}

impl Member {
    fn tell(&mut self, order: &impl Serialize) -> Result<()> {
        send(self.process.stdin.as_mut().context("a client process has ended")?, order)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

/// Is one client process of a [`Crew`], to which it reports its failures.
pub fn serve<T: Target>() -> Result<()> {
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    obey::<T>().or_else(|error| send(&mut io::stdout(), &Err::<(), _>(format!("{error:#}"))))
}

fn obey<T: Target>() -> Result<()> {
    fn answer(value: impl Serialize) -> Result<()> {
        send(&mut io::stdout(), &Ok::<_, String>(value))
    }
    let orders = &mut io::stdin().lock();
    let (job, me) = receive(orders)?;
    let mut client = Client::<T>::prepare(job, me)?;
    answer(())?;
    receive::<()>(orders)?;
    client.warm_up().and_then(answer)?;
    receive::<()>(orders)?;
    answer((client.run()?, client.writes))?;
    client.check(receive(orders)?)?;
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
