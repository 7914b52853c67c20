//! One incarnation of the node, and the event loop that drives it.
//!
//! Each turn gives every source a bounded share, so that a flood from one starves no other.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use ctdb_core::{Command, Effect, Settings, State};
use ctdb_platform::storage::StorageError;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::{Incarnation, Peer, Time};
use ltdb::shared::{Geometry, SharedStore, now};
use nix::sys::signal::Signal;
use nix::unistd::Gid;
use ring::rand::SystemRandom;

use super::Core;
use super::clients::{Clients, Input};
use super::commands::Waiters;
use super::host::Host;
use super::hot::HotKeys;
use super::inquiries::Inquiries;
use super::map::{Answer, Job};
use super::meter::Meter;
use super::plugins::Agreement;
use super::poller::Source;
use super::session::Databases;

/// The longest time between two rounds of chores.
const TICK: Duration = Duration::from_millis(100);
/// The clients' share of one turn.
const CLIENT_SHARE: Duration = Duration::from_micros(250);
/// How long a handover may make no progress before the daemon stops without it.
const LEAVE_PATIENCE: Duration = Duration::from_secs(10);

/// Why an incarnation is over.
pub enum End {
    Excluded(String),
    Stopped,
    Failed(anyhow::Error),
}

/// Goes on, unless the incarnation is over.
type Flow = Result<(), End>;

pub struct Life<'a> {
    pub host: &'a mut Host,
    pub clients: Clients,
    pub core: Core,
    pub ltdb: PathBuf,
    pub databases: Databases,
    pub waiters: Waiters,
    pub meter: Meter,
    pub hot_keys: HotKeys,
    pub inquiries: Inquiries,
    pub agreement: Agreement,
    ready: Vec<Source>,
    tick_at: Time,
    maintain_at: Time,
    /// The messages from other nodes, as last counted. Heartbeats are not messages.
    messages: u64,
    heard_at: Time,
    /// When to give up on the handover, once a signal has asked for one.
    leave_by: Option<Time>,
}

impl<'a> Life<'a> {
    pub fn new(host: &'a mut Host) -> Result<Self> {
        let config = &host.config;
        let me = Peer { node: config.node, incarnation: Incarnation(random()) };
        let ltdb = host.home.place(me.incarnation);
        let shard_bytes = (config.shard_mib as usize) << 20;
        let geometry = Geometry { shards: config.shards as usize, shard_bytes };
        let store = SharedStore::create(&ltdb, geometry, host.group.map(Gid::as_raw))?;
        if !store.is_ramdisk() {
            tracing::warn!(
                "the LTDB in {ltdb:?} is not on a ramdisk, so it is slow and wears the disk; \
                 set `ltdb_dir` to a tmpfs such as /dev/shm"
            );
        }
        let settings = Settings {
            migrate_after: config.migrate_after.try_into().unwrap_or(u16::MAX),
            read_copies: config.read_copies,
            collect: Duration::from_millis(config.collect_ms),
            max_datagram: config.max_datagram,
            conditions: host.plugins.clone(),
            ..Settings::default()
        };
        let mut core = Core::new(me, store, &host.key, settings, random(), now());
        host.network.reroute(&mut core);
        host.map.disown();
        host.persistent.begin(me);
        Ok(Self {
            clients: Clients::new(me.node, host.poller.watcher.clone(), host.descriptors),
            agreement: Agreement::new(me.node, &host.plugins),
            host,
            core,
            ltdb,
            databases: Databases::default(),
            waiters: Waiters::default(),
            meter: Meter::new(),
            hot_keys: HotKeys::default(),
            inquiries: Inquiries::default(),
            ready: Vec::new(),
            tick_at: Time::ZERO,
            maintain_at: Time::ZERO,
            messages: 0,
            heard_at: Time::ZERO,
            leave_by: None,
        })
    }

    pub fn run(mut self) -> End {
        loop {
            let flow = self.turn();
            self.clients.flush();
            self.host.network.transmit(&mut self.core);
            match flow {
                Ok(()) => {}
                Err(End::Excluded(why)) if self.leave_by.is_some() => {
                    tracing::warn!("this node was excluded while it was leaving: {why}");
                    return End::Stopped;
                }
                Err(end) => return end,
            }
        }
    }

    /// Input comes before timers, so that after a pause no peer is blamed for our own silence.
    fn turn(&mut self) -> Flow {
        let mut ready = std::mem::take(&mut self.ready);
        let deadline = self.deadline();
        self.host.poller.wait(deadline, &mut ready).map_err(|error| End::Failed(error.into()))?;
        // Events are edges. Those of the host must be noted even if this incarnation ends here.
        ready.iter().for_each(|&source| self.note(source));
        self.obey(&ready)?;
        self.hear_nodes()?;
        if ready.contains(&Source::Workers) {
            self.hear_workers()?;
        }
        ready.clear();
        self.ready = ready;
        self.hear_clients()?;
        self.run_timers()
    }

    fn deadline(&mut self) -> Time {
        if self.clients.is_busy() || self.host.network.is_busy() {
            return Time::ZERO;
        }
        self.core.poll_timeout().min(self.maintain_at).min(self.tick_at).min(self.inquiries.due())
    }

    fn note(&mut self, source: Source) {
        match source {
            Source::Network => self.host.network.mark_readable(),
            Source::Listener => self.clients.mark_acceptable(),
            Source::Connection(slot) => self.clients.mark_ready(slot),
            Source::Process(slot) => self.clients.mark_ended(slot),
            Source::Signals | Source::Parent | Source::Workers => {}
        }
    }

    fn obey(&mut self, ready: &[Source]) -> Flow {
        if ready.contains(&Source::Parent) && self.host.supervisor.is_orphaned() {
            tracing::warn!("the process that started this daemon is gone, so it stops");
            return Err(End::Stopped);
        }
        while ready.contains(&Source::Signals)
            && let Some(signal) = self.host.supervisor.next_signal()
        {
            if signal == Signal::SIGHUP {
                tracing::info!("{signal}: reloading the VNN map");
                self.core.handle_command(now(), Command::Reload);
            } else if self.leave_by.replace(now() + LEAVE_PATIENCE).is_none() {
                tracing::info!("{signal}: handing this node's records over, then stopping");
                self.host.supervisor.stopping();
                self.core.handle_command(now(), Command::Leave);
            } else {
                tracing::warn!("{signal}, the second signal: stopping at once");
                return Err(End::Stopped);
            }
        }
        Ok(())
    }

    fn hear_nodes(&mut self) -> Flow {
        self.host.network.receive(&mut self.core);
        let messages = self.core.links().stats().messages_received;
        if std::mem::replace(&mut self.messages, messages) != messages {
            self.heard_at = now();
            self.host.poller.saw_traffic(self.heard_at);
        }
        self.carry_out_effects()
    }

    fn hear_workers(&mut self) -> Flow {
        self.hear_replica();
        self.host.network.resolve(now(), &mut self.core);
        while let Some(answer) = self.host.map.poll() {
            let answer = match answer {
                Answer::Marked(subject, result) => {
                    self.marked(subject, result);
                    continue;
                }
                Answer::Map(Ok((snapshot, marks))) => {
                    self.heed_marks(marks);
                    Ok(snapshot)
                }
                // Another cluster, or another daemon in this node's name, may be serving.
                Answer::Map(Err(
                    error @ (StorageError::Replaced { .. } | StorageError::AlreadyRunning { .. }),
                )) => return Err(End::Failed(error.into())),
                Answer::Map(Err(error)) => Err(error.to_string()),
            };
            self.core.handle_storage(now(), answer);
            self.carry_out_effects()?;
        }
        Ok(())
    }

    fn hear_clients(&mut self) -> Flow {
        self.clients.accept(&self.host.listener);
        let mut until = None;
        while self.clients.has_input() {
            let input = self.clients.poll();
            // Fencing relies on the clock being read after the input has arrived.
            let now = now();
            match input {
                Some(Input::Message(client, message)) => {
                    self.host.poller.saw_traffic(now);
                    self.handle_message(now, client, message);
                }
                Some(Input::Closed(client)) => {
                    self.waiters.forget(client);
                    self.meter.forget(client);
                    self.core.handle_disconnect(now, client);
                }
                Some(Input::Forsook(client)) => self.host.persistent.forget(client),
                Some(Input::Died(client)) => {
                    self.core.store_mut().died(client);
                    self.maintain_at = now;
                }
                None => {}
            }
            self.carry_out_effects()?;
            if now >= *until.get_or_insert(now + CLIENT_SHARE) {
                break;
            }
        }
        Ok(())
    }

    fn run_timers(&mut self) -> Flow {
        let now = now();
        if now >= self.core.poll_timeout() {
            self.core.handle_timeout(now);
            self.carry_out_effects()?;
        }
        self.answer_question(now);
        if now >= self.maintain_at.min(self.tick_at) {
            self.maintain_at = self.core.store_mut().maintain(now).unwrap_or(Time(u64::MAX));
            while let Some(incident) = self.core.store_mut().poll_incident() {
                self.host.note_incident(incident.to_string());
            }
        }
        if now >= self.tick_at {
            self.tick(now)?;
        }
        Ok(())
    }

    fn tick(&mut self, now: Time) -> Flow {
        self.tick_at = now + TICK;
        self.clients.tick();
        self.meter.tick();
        self.hot_keys.tick(now);
        self.expire_questions(now);
        self.expire_claims(now);
        self.stand_in_for_replica(now);
        self.host.supervisor.tick(now);
        self.host.network.resolve(now, &mut self.core);
        self.answer_scrapes(now);
        self.waiters.expire(now, &self.core, &mut self.clients);

        let Some(leave_by) = &mut self.leave_by else { return Ok(()) };
        let status = self.core.status(now);
        // While the node still serves, messages are only other nodes' requests.
        if status.state != State::Serving {
            *leave_by = (*leave_by).max(self.heard_at + LEAVE_PATIENCE);
        }
        if now < *leave_by {
            return Ok(());
        }
        let cause = status.trouble.unwrap_or("the other nodes or the storage are silent".into());
        Err(without_handover(&format!("no progress for {LEAVE_PATIENCE:?}: {cause}")))
    }

    fn carry_out_effects(&mut self) -> Flow {
        self.follow_core();
        while let Some(effect) = self.core.poll_effect() {
            match effect {
                Effect::Reply(client, message) => {
                    self.meter.answered(client, message.reqid);
                    self.clients.answer(client, &message);
                }
                Effect::ReadMap => self.host.map.submit(Job::Read),
                Effect::Publish { base, next } => self.host.map.submit(Job::Publish { base, next }),
                Effect::Nodes(nodes) => {
                    self.host.network.set_nodes(nodes, &mut self.core);
                    self.host.network.resolve(now(), &mut self.core);
                }
                Effect::Resumed => {
                    self.host.supervisor.serving();
                    self.announce_all_names(now());
                    self.agreement.announce(now(), &mut self.core);
                }
                Effect::Done(command, result) => {
                    if let Err(why) = &result {
                        tracing::warn!("the command {command:?} has failed: {why}");
                    }
                    self.finish_commands(Some(command), result);
                }
                Effect::Peer(
                    node,
                    Message { body: Body::Session(Session::Persistent(it)), .. },
                ) => {
                    self.handle_letter(node, it);
                }
                Effect::Peer(node, message) if Agreement::concerns(&message) => {
                    self.agreement.hear(node, &message);
                }
                Effect::Peer(node, message) => self.hear_peer(now(), node, message),
                Effect::Excluded(why) => return Err(End::Excluded(why)),
                Effect::Left => {
                    self.finish_commands(None, Ok(()));
                    return Err(End::Stopped);
                }
                Effect::Fatal(why) => return Err(End::Failed(anyhow!(why))),
            }
        }
        Ok(())
    }

    fn finish_commands(&mut self, command: Option<Command>, result: Result<(), String>) {
        let result = result.map(|()| self.core.status(now()).roster.generation);
        self.waiters.finish(command, &result, &mut self.clients);
    }
}

fn without_handover(why: &str) -> End {
    End::Failed(anyhow!("stopping without having handed the records over: {why}"))
}

pub fn random() -> u64 {
    let bytes = ring::rand::generate(&SystemRandom::new());
    u64::from_ne_bytes(bytes.expect("the kernel supplies random bytes").expose())
}
