//! Carries out administrative commands.
//!
//! To add one, give it a variant in [`Request`] and an arm in `Commands::execute`. An arm that
//! cannot answer at once keeps the [`ReplyTo`] and returns its reply later, as `Recover` does.
//! A command that reads from another member is a `Question` instead: see `inquiries.rs`.

use bytes::Bytes;
use ctdb_core::{Command, Trouble};
use ctdb_protocol::admin::{Outcome, RECOVERY_TIMEOUT, Request};
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, Generation, Time};

use super::inquiries::Inquiries;
use super::report::{Report, to_json};
use crate::clients::{AdminRequest, Reply, ReplyTo, invalid, unavailable};
use crate::core::Core;

/// The longest command, in bytes.
const MAX_COMMAND: usize = 64 << 10;
/// The most commands that wait for a recovery.
const MAX_WAITING: usize = 256;

#[derive(Default)]
pub struct Commands {
    waiting: Vec<Waiting>,
}

/// A command that is answered when the recovery that it asked for is over.
struct Waiting {
    reply_to: ReplyTo,
    command: Command,
    /// The generation in which the command was given.
    generation: Generation,
    deadline: Time,
}

impl Commands {
    /// Returns the reply, unless that comes later.
    pub fn handle(
        &mut self,
        now: Time,
        request: AdminRequest,
        core: &mut Core,
        report: Report,
        inquiries: &mut Inquiries,
    ) -> Option<Reply> {
        let answer = parse_and_authorize(&request).and_then(|parsed| {
            self.execute(now, request.reply_to, parsed, core, report, inquiries)
        });
        answer.transpose().map(|answer| request.reply_to.admin_reply(answer))
    }

    /// Returns the answer's JSON, or `None` if the answer comes later.
    // `Request` is non-exhaustive, so the match needs its last arm. The lint finds a missing one.
    #[deny(clippy::wildcard_enum_match_arm)]
    fn execute(
        &mut self,
        now: Time,
        reply_to: ReplyTo,
        request: Request,
        core: &mut Core,
        report: Report,
        inquiries: &mut Inquiries,
    ) -> Result<Option<Bytes>, Failure> {
        match request {
            Request::Status => Ok(Some(to_json(&report.status(now, core)))),
            Request::Stats => Ok(Some(to_json(&report.stats(core)))),
            Request::Ping => Ok(Some(to_json(&report.pong()))),
            Request::Ask { node, question } => {
                inquiries.ask(now, reply_to, node, question, core).map(|()| None)
            }
            Request::Wipe { db } => {
                tracing::warn!("{} wipes the database {}", reply_to.client, Quoted(&db));
                Ok(Some(to_json(&())))
            }
            Request::Recover => self.start(now, reply_to, Command::Recover, core).map(|()| None),
            Request::Reload => self.start(now, reply_to, Command::Reload, core).map(|()| None),
            _ => Err(invalid("this daemon does not know the command; upgrade it")),
        }
    }

    fn start(
        &mut self,
        now: Time,
        reply_to: ReplyTo,
        command: Command,
        core: &mut Core,
    ) -> Result<(), Failure> {
        if self.waiting.len() == MAX_WAITING {
            let why =
                format!("{MAX_WAITING} commands wait for a recovery already; ask again later");
            return Err(Failure::new(Status::OVERFLOW, why));
        }
        tracing::info!("{} gives the command {command:?}", reply_to.client);
        let (generation, deadline) = (generation(now, core), now + RECOVERY_TIMEOUT);
        self.waiting.push(Waiting { reply_to, command, generation, deadline });
        core.handle_command(now, command);
        Ok(())
    }

    /// Answers the clients that gave `command`, now that the core is done with it.
    pub fn finish(
        &mut self,
        now: Time,
        command: Command,
        result: Result<(), Trouble>,
        core: &Core,
    ) -> Vec<Reply> {
        let done = self.waiting.extract_if(.., |it| it.command == command);
        let Err(why) = result else { return succeed(done, generation(now, core)) };
        tracing::warn!("the command {command:?} has failed: {why}");
        done.map(|it| it.reply_to.refuse(unavailable(why.to_string()))).collect()
    }

    /// Answers all waiting commands, because the node has left the cluster in a recovery.
    pub fn finish_all(&mut self, now: Time, core: &Core) -> Vec<Reply> {
        succeed(self.waiting.drain(..), generation(now, core))
    }

    /// Fails the commands that have waited too long.
    pub fn expire(&mut self, now: Time, core: &Core) -> Vec<Reply> {
        let time_out = |late: Waiting| {
            let trouble = core.status(now).trouble;
            let cause = trouble.map_or("see the daemons' logs".into(), |it| it.to_string());
            let why = format!("the recovery is not over after {RECOVERY_TIMEOUT:?}: {cause}");
            late.reply_to.refuse(Failure::new(Status::TIMEOUT, why))
        };
        self.waiting.extract_if(.., |it| now >= it.deadline).map(time_out).collect()
    }

    pub fn forget(&mut self, client: ClientId) {
        self.waiting.retain(|it| it.reply_to.client != client);
    }
}

fn parse_and_authorize(AdminRequest { user, json, .. }: &AdminRequest) -> Result<Request, Failure> {
    if json.len() > MAX_COMMAND {
        return Err(invalid(format!("a command may have at most {MAX_COMMAND} bytes")));
    }
    let request: Request = serde_json::from_slice(json).map_err(|error| {
        let error = error.to_string();
        invalid(format!("this daemon cannot read the command: {}", error.escape_debug()))
    })?;
    if request.is_privileged() && !user.is_admin {
        let why = "this command is for root, the daemon's user and members of `admin_group`";
        return Err(Failure::new(Status::DENIED, why));
    }
    Ok(request)
}

fn generation(now: Time, core: &Core) -> Generation {
    Generation(core.status(now).roster.generation)
}

fn succeed(done: impl Iterator<Item = Waiting>, reached: Generation) -> Vec<Reply> {
    let reply = |waiting: Waiting| {
        let mut outcome = Outcome::default();
        (outcome.generation, outcome.changed) = (reached.0, reached != waiting.generation);
        waiting.reply_to.admin_reply(Ok(to_json(&outcome)))
    };
    done.map(reply).collect()
}
