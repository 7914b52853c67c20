//! Carries out administrative commands.
//!
//! To add one, give it a variant in [`Request`] and an arm in `Life::command`. An arm that cannot
//! answer at once keeps the [`Asker`], as [`Waiters`] does.

use ctdb_core::Command;
use ctdb_protocol::admin::{Outcome, RECOVERY_WAIT, Request};
use ctdb_protocol::message::{Failure, Session, Status};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, Time};
use serde::Serialize;

use super::Core;
use super::clients::Clients;
use super::life::Life;
use super::session::{Asker, invalid};

/// The longest command, in bytes.
const MAX_COMMAND: usize = 64 << 10;
/// The most commands that wait for a recovery.
const MAX_WAITERS: usize = 256;

impl Life<'_> {
    /// Returns the answer, unless that comes later.
    pub fn command(
        &mut self,
        now: Time,
        asker: Asker,
        json: &[u8],
    ) -> Result<Option<Session>, Failure> {
        let request = parse(json)?;
        let admin_group = self.host.admin_group;
        if request.is_privileged()
            && !self.clients.get(asker.client).is_some_and(|it| it.is_admin(admin_group))
        {
            let why = "this command is for root, the daemon's user and members of `admin_group`";
            return Err(Failure::new(Status::DENIED, why));
        }
        Ok(Some(match request {
            Request::Status => reply(&self.status(now)),
            Request::Stats => reply(&self.stats()),
            Request::Ping => reply(&self.pong()),
            Request::Ask { node, question } => {
                return self.ask(now, asker, node, question).map(|()| None);
            }
            Request::Wipe { db } => {
                tracing::warn!("{} wipes the database {}", asker.client, Quoted(&db));
                reply(&())
            }
            Request::Recover => return self.await_recovery(now, asker, Command::Recover),
            Request::Reload => return self.await_recovery(now, asker, Command::Reload),
            _ => return Err(invalid("this daemon does not know the command; upgrade it")),
        }))
    }

    fn await_recovery(
        &mut self,
        now: Time,
        asker: Asker,
        command: Command,
    ) -> Result<Option<Session>, Failure> {
        if self.waiters.0.len() == MAX_WAITERS {
            let why =
                format!("{MAX_WAITERS} commands wait for a recovery already; ask again later");
            return Err(Failure::new(Status::OVERFLOW, why));
        }
        tracing::info!("{} gives the command {command:?}", asker.client);
        let generation = self.core.status(now).roster.generation;
        self.waiters.0.push(Waiter { asker, command, generation, deadline: now + RECOVERY_WAIT });
        self.core.handle_command(now, command);
        Ok(None)
    }
}

fn parse(json: &[u8]) -> Result<Request, Failure> {
    if json.len() > MAX_COMMAND {
        return Err(invalid(format!("a command may have at most {MAX_COMMAND} bytes")));
    }
    serde_json::from_slice(json).map_err(|error| {
        invalid(format!(
            "this daemon cannot read the command: {}",
            error.to_string().escape_debug()
        ))
    })
}

fn reply(answer: &impl Serialize) -> Session {
    Session::AdminReply(serde_json::to_vec(answer).expect("answers are plain data").into())
}

/// The commands that wait for a recovery.
#[derive(Default)]
pub struct Waiters(Vec<Waiter>);

struct Waiter {
    asker: Asker,
    command: Command,
    /// The generation in which it was given.
    generation: u64,
    deadline: Time,
}

impl Waiters {
    pub fn forget(&mut self, client: ClientId) {
        self.0.retain(|waiter| waiter.asker.client != client);
    }

    /// Answers those that gave `command`, or all if none is named, with the generation reached.
    pub fn finish(
        &mut self,
        command: Option<Command>,
        result: &Result<u64, String>,
        clients: &mut Clients,
    ) {
        for waiter in self.0.extract_if(.., |it| command.is_none_or(|done| it.command == done)) {
            let answer = match *result {
                Ok(generation) => Ok(reply(&filled!(Outcome {
                    generation,
                    changed: generation != waiter.generation
                }))),
                Err(ref why) => Err(Failure::new(Status::UNAVAILABLE, why)),
            };
            waiter.asker.answer(answer, clients);
        }
    }

    pub fn expire(&mut self, now: Time, core: &Core, clients: &mut Clients) {
        for waiter in self.0.extract_if(.., |waiter| now >= waiter.deadline) {
            let cause = core.status(now).trouble.unwrap_or("see the daemons' logs".into());
            let why = format!("the recovery is not over after {RECOVERY_WAIT:?}: {cause}");
            waiter.asker.answer(Err(Failure::new(Status::TIMEOUT, why)), clients);
        }
    }
}
