//! Carries out Samba's controls.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use ctdb_core::{DbKind, Probe};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, DbId, NodeId, Time};
use ctdb_samba::files::{AttachError, Database, number_of};
use ctdb_samba::wire::{Control, Destination, reply};
use ltdb::Key;
use ltdb::tdb::Tdb;

use super::connections::Connections;
use super::persistent::{Caller, Persistent};
use super::session::{Pending, Session};
use super::topics;
use super::traversal::Traversal;
use crate::core::Core;
use crate::watchdog::Watchdog;

/// The srvid that every Samba process registers, just after its own pid.
const ALL_PROCESSES: u64 = 0xfe00_0000_0000_0002;
/// The status which says that a process is gone.
pub const GONE: i32 = -1;

/// How a control that has not failed is answered.
pub enum Answer {
    Status(i32),
    Data(Vec<u8>),
    Later,
}

const DONE: Answer = Answer::Status(0);

/// What one control works with.
pub struct Controls<'a> {
    pub now: Time,
    pub client: ClientId,
    /// The client's number for the control, if it wants a reply.
    pub reqid: Option<u32>,
    /// When this incarnation began.
    pub started: SystemTime,
    pub core: &'a mut Core,
    pub connections: &'a mut Connections,
    pub watchdog: &'a mut Watchdog,
    pub persistent: &'a mut Persistent,
}

impl Controls<'_> {
    pub fn execute(&mut self, dest: Destination, control: Control) -> Result<Answer> {
        let me = self.client.node();
        let node = match dest {
            Destination::Here => Some(me),
            Destination::Node(number) => NodeId::new(number),
            Destination::All => None,
        };
        Ok(match control {
            Control::CheckProcess { pid, srvid } => self.check_process(node, pid, srvid),
            Control::Unknown(opcode) => bail!("this daemon does not know the control {opcode}"),
            Control::PushRecord => {
                bail!("this daemon keeps no handles of a lost node; turn `persistent handles` off")
            }
            Control::TcpClient => DONE,
            _ if node != Some(me) => bail!("only a check of a process can go to another node"),
            Control::GetNode => Answer::Status(me.get().into()),
            Control::GetPid => Answer::Status(std::process::id() as i32),
            Control::GetPublicAddresses => Answer::Data(0_u32.to_ne_bytes().into()),
            Control::GetNodeMap => {
                let status = self.core.status(self.now);
                Answer::Data(reply::node_map(&status.nodes, &status.roster))
            }
            Control::GetVnnMap => Answer::Data(reply::vnn_map(&self.core.status(self.now).roster)),
            Control::Uptime => Answer::Data(self.uptime()),
            Control::Register(srvid) => self.register(srvid).map(|()| DONE)?,
            Control::Deregister(srvid) => {
                let was_registered = self.core.unsubscribe(self.client, &topics::of_srvid(srvid));
                ensure!(was_registered, "the srvid {srvid:#x} is not registered");
                DONE
            }
            Control::Attach { name, is_persistent } => {
                let name = str::from_utf8(&name).context("a database's name must be UTF-8")?;
                let failed = || format!("cannot attach the database {}", Quoted(name));
                self.attach(name, is_persistent).with_context(failed)?
            }
            Control::Commit { db, changes } => {
                let caller = self.begin_persistent();
                self.persistent.commit(caller, db, changes);
                Answer::Later
            }
            Control::GetPath { db } => {
                let data = |path: &Path| Answer::Data([path.as_os_str().as_bytes(), &[0]].concat());
                match self.persistent.by_number(db) {
                    Some((_, path)) => data(path),
                    None => data(self.database(db)?.1.path()),
                }
            }
            Control::GetOpenFlags { db } if self.persistent.by_number(db).is_some() => {
                Answer::Data((Tdb::OPEN_FLAGS | Tdb::SEQUENCE_FLAG).to_ne_bytes().into())
            }
            Control::GetOpenFlags { db } => {
                Answer::Data(self.database(db)?.1.open_flags().to_ne_bytes().into())
            }
            // A cache counts all its changes anyway.
            Control::EnableSequence { db } if self.persistent.by_number(db).is_some() => DONE,
            Control::EnableSequence { db } => {
                self.database(db)?.1.enable_sequence();
                DONE
            }
            // Every temporary database has read copies.
            Control::AllowReadCopies { db } => self.database(db).map(|_| DONE)?,
            Control::Emptied { db, key } => {
                let key = Key::new(self.database(db)?.0, &key);
                self.core.handle_emptied(Some(&key));
                DONE
            }
            Control::Traverse { db, reqid, srvid } => {
                let (db, _) = self.database(db)?;
                let slot = &mut self.session().traversal;
                ensure!(slot.is_none(), "a connection can make one traversal at a time");
                *slot = Some(Traversal::new(db, reqid, srvid));
                self.connections.wake(self.client);
                DONE
            }
        })
    }

    fn session(&mut self) -> &mut Session {
        self.connections.session(self.client).expect("the client has just sent a packet")
    }

    fn database(&mut self, number: u32) -> Result<(DbId, &mut Database)> {
        let found = self.core.files_mut().by_number(number);
        found
            .ok_or_else(|| anyhow!("no temporary database with the number {number:#x} is attached"))
    }

    fn begin_persistent(&mut self) -> Caller {
        let pending = Pending::Persistent { reqid: self.reqid };
        Caller { client: self.client, ticket: self.session().begin(pending) }
    }

    fn attach(&mut self, name: &str, is_persistent: bool) -> Result<Answer> {
        let number = number_of(DbId::of(name));
        let file = self.core.files_mut().by_number(number).map(|(_, file)| file.name());
        let known = file.or(self.persistent.by_number(number).map(|(name, _)| name));
        if let Some(other) = known.filter(|&known| known != name) {
            return Err(AttachError::SameNumber(other.into()).into());
        }
        if is_persistent {
            let caller = self.begin_persistent();
            self.persistent.attach(self.now, caller, name.into());
            return Ok(Answer::Later);
        }
        if let Some(old) = self.core.old_members().first() {
            bail!("node {old} runs release 0.1.0, which cannot serve Samba; upgrade all nodes");
        }
        let kind = self.core.handle_attach(self.now, self.client, name.into())?;
        ensure!(kind == DbKind::Temporary, "it is persistent, and Samba wants a temporary one");
        Ok(Answer::Data(self.core.files_mut().attach(name)?.to_ne_bytes().into()))
    }

    /// Samba takes any answer but 0 to mean that the process is gone, so this must never fail.
    fn check_process(&mut self, node: Option<NodeId>, pid: u32, srvid: Option<u64>) -> Answer {
        let Some((node, reqid)) = node.zip(self.reqid) else { return Answer::Status(GONE) };
        let reqid = self.session().begin(Pending::Probe { reqid });
        let topic = srvid.map_or(topics::CONNECTED, topics::of_srvid);
        self.core.handle_probe(self.now, Probe { client: self.client, reqid, node, pid, topic });
        Answer::Later
    }

    fn register(&mut self, srvid: u64) -> Result<()> {
        // Samba ignores a refusal of this control, and would go on unfenced. A disconnection ends it.
        self.fence(srvid).inspect_err(|why| self.connections.expel(self.client, why))?;
        Ok(self.core.subscribe(self.client, topics::of_srvid(srvid))?)
    }

    /// Fences the client's process, if registering `srvid` shows that it is one of Samba's.
    fn fence(&mut self, srvid: u64) -> Result<()> {
        let (client, pid) = (self.client, self.client.pid());
        if srvid == u64::from(pid) {
            self.watchdog.add(client, self.connections.socket(client))?;
            self.session().is_process = true;
        } else if srvid == ALL_PROCESSES && !self.session().is_process {
            // Such a process would be reported as gone while it lives, and would lose its locks.
            ensure!(!has_another_pid(pid), "Samba must run in the daemon's pid namespace");
        }
        Ok(())
    }

    fn uptime(&self) -> Vec<u8> {
        let since_1970 = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH);
        let [present, started] =
            [SystemTime::now(), self.started].map(|time| since_1970(time).unwrap_or_default());
        let last = self.core.status(self.now).last_recovery;
        let (ago, took) =
            last.map_or((Duration::ZERO, Duration::ZERO), |it| (self.now - it.ended, it.duration));
        let ended = present.saturating_sub(ago);
        reply::uptime([present, started, ended.saturating_sub(took), ended])
    }
}

/// Whether the process that we know as `pid` is in another pid namespace. We see pid 0 for one
/// outside ours, and the kernel lists several pids for one that is nested in it.
fn has_another_pid(pid: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let pids = status.lines().find_map(|line| line.strip_prefix("NSpid:"));
    pid == 0 || pids.is_some_and(|pids| pids.split_whitespace().count() > 1)
}
