//! Decides whether this node's copy serves, and explains why if it does not.

use ctdb_protocol::NodeSet;
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::Rights;

use crate::disk::{Files, Tables};
use crate::format::User;
use crate::limbo::Limbo;
use crate::mirror::Mirror;
use crate::outbox::Outbox;
use crate::participant::{Participant, Phase};
use crate::report::{self, Database, ReplicaStatus};
use crate::store::{Availability, ReplicaStore};

/// A read-only view of the parts of a replica that decide whether it serves.
pub struct StatusView<'a, F, T> {
    pub outbox: &'a Outbox,
    pub store: &'a ReplicaStore<F, T>,
    pub participant: &'a Participant,
    pub mirror: Option<&'a Mirror>,
}

/// Why a copy does not serve.
pub struct Outage {
    /// The value for [`ReplicaStatus::state`].
    state: &'static str,
    pub why: String,
    /// Whether the outage will not end soon by itself, so that requests fail at once.
    pub is_stuck: bool,
}

impl<F: Files, T: Tables> StatusView<'_, F, T> {
    pub fn has_lease(&self) -> bool {
        self.outbox.now < self.store.databases.tables.lease(self.outbox.me.incarnation)
    }

    fn is_current(&self) -> bool {
        self.store.is_ready() && self.mirror.map_or(self.participant.is_current, |it| it.serves)
    }

    pub fn serves(&self) -> bool {
        self.is_current() && self.has_lease()
    }

    pub fn require_serving(&self) -> Result<(), Failure> {
        self.outage().map_or(Ok(()), |outage| Err(Failure::new(Status::UNAVAILABLE, outage.why)))
    }

    pub fn limbo(&self) -> &Limbo {
        self.mirror.map_or(&self.participant.limbo, |mirror| &mirror.limbo)
    }

    /// Names the nodes that a round or a commit waits for. If the coordinator has named none, it
    /// is the slow one itself.
    fn describe_awaited(&self) -> String {
        match self.participant.slow_nodes.or(self.outbox.members.first().map(NodeSet::only)) {
            Some(nodes) => format!("{nodes} has yet to answer"),
            None => "this node is not a member yet".into(),
        }
    }

    /// Why a request has timed out, though the copy serves.
    pub fn stuck_commit(&self) -> String {
        format!("a commit is stuck: {}; check its disk, or stop it", self.describe_awaited())
    }

    pub fn outage(&self) -> Option<Outage> {
        if self.serves() {
            return None;
        }
        let (store, phase, limbo) = (self.store, &self.participant.phase, self.limbo());
        let (state, why, is_stuck) = match (&store.availability, phase, &limbo.reason) {
            (Availability::Loading(_), ..) => {
                ("loading", "it is being read from disk".into(), false)
            }
            // While the ledger can still be written, the next attempt to open the files may work.
            (Availability::Failed(why), ..) => {
                ("failed", why.clone(), store.ledger.get().is_none())
            }
            (Availability::Damaged(why), Phase::Waiting(wait), _) if !wait.brief => {
                let remedy = "start a node with a sound copy, or put one in `persistent_dir`";
                ("damaged", format!("{why}; {remedy}"), true)
            }
            (Availability::Damaged(why), _, None) => {
                ("damaged", format!("{why}; fetching a copy"), false)
            }
            (.., Some(why)) if !limbo.may_discard => {
                let remedy = "its data is kept; save it with `ctdb db backup`, and then let the \
                              cluster's replace it with `ctdb persistent discard`";
                ("limbo", format!("{why}; {remedy}"), !self.participant.is_forcing(self.outbox.now))
            }
            _ if self.is_current() => ("waiting", "the node does not serve".into(), false),
            _ if self.mirror.is_some() => ("waiting", "it has yet to reach a peer".into(), false),
            (_, Phase::Waiting(wait), _) => ("waiting", wait.why.clone(), !wait.brief),
            (_, Phase::Active(plan), _) => {
                ("catching-up", format!("it is catching up with node {}", plan.source), false)
            }
            _ => {
                let awaited = self.describe_awaited();
                ("waiting", format!("the members are comparing their copies, and {awaited}"), false)
            }
        };
        let node = self.outbox.me.node;
        let why = format!("the persistent copy on node {node} does not serve: {why}");
        Some(Outage { state, why, is_stuck })
    }

    /// The state of a copy whose figures may lack a commit, for the reason `why`.
    pub fn report_in_doubt(&self, user: User, why: String) -> ReplicaStatus {
        let (state, trouble) = ("waiting".into(), Some(why));
        ReplicaStatus { state, serving: false, trouble, ..self.report(user) }
    }

    /// The state of the copy, with the databases on which `user` has some right.
    pub fn report(&self, user: User) -> ReplicaStatus {
        let (store, outage) = (self.store, self.outage());
        let (waiting_for, copies, format) = match &self.participant.phase {
            Phase::Waiting(wait) => (wait.nodes, NodeSet::EMPTY, None),
            Phase::Active(plan) => (NodeSet::EMPTY, plan.group, Some(plan.version)),
            _ => Default::default(),
        };
        let transaction = store.databases.applied().number;
        let visible = store
            .databases
            .named()
            .filter(|it| !it.is_dropped() && it.rights(user) != Rights::NONE);
        let serving = if self.mirror.is_some() { "mirror" } else { "current" };
        ReplicaStatus {
            node: self.outbox.me.node.get(),
            state: outage.as_ref().map_or(serving, |it| it.state).into(),
            serving: outage.is_none(),
            stuck: outage.as_ref().is_some_and(|it| it.is_stuck),
            trouble: outage.map(|it| it.why).or_else(|| {
                let why = store.no_room.as_ref()?;
                Some(format!("the last persistent commit found no room here ({why}); free some"))
            }),
            waiting_for: report::numbers(waiting_for),
            copies: report::numbers(copies),
            format,
            transaction,
            checkpoint: store.checkpoints.installed.position.number,
            log_start: store.log.start(),
            incident: store.incident.clone(),
            mirror: self.mirror.map(|mirror| mirror.report(self.outbox.now, transaction)),
            databases: visible.map(Database::from).collect(),
        }
    }
}
