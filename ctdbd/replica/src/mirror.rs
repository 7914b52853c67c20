//! A mirror is a read-only copy outside the cluster. It pulls the log from whichever peer it can
//! reach: a member, or another mirror.

use std::time::Duration;

use ctdb_protocol::Time;

use crate::api::Output;
use crate::disk::{Files, Tables};
use crate::limbo::Limbo;
use crate::message::{Checksum, MirrorReply, PullReply};
use crate::outbox::Outbox;
use crate::report::Lag;
use crate::store::ReplicaStore;
use crate::store::catch_up::{self, Progress};

/// The time between pulls while there is nothing new.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The time between pulls while the disk has no room for what is new.
const DISK_FULL_INTERVAL: Duration = Duration::from_secs(1);
/// A peer that has not been up to date for this long is left for the next one.
const MAX_PEER_LAG: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Mirror {
    /// Whether the copy may be read.
    pub serves: bool,
    pub limbo: Limbo,
    /// The last transaction that any peer has reported.
    pub newest: u64,
    /// The last checksum that a member has made, which is passed on to other mirrors.
    pub checksum: Option<Checksum>,
    /// Whether the copy has been compared with that.
    pub has_compared: bool,
    /// This copy's lag when it last caught up, and when that was measured.
    own_lag: Option<(Time, Duration)>,
    /// The same for the peer that put this copy in limbo, until the copy has caught up again.
    witness_lag: Option<(Time, Duration)>,
    /// The peer that answered the last pull.
    peer: Option<String>,
    /// Why no peer answered the last pull.
    error: Option<String>,
    /// When the outstanding pull was sent.
    pull_sent: Option<Time>,
    pull_at: Time,
    /// Whether the next pull goes to another peer.
    next_peer: bool,
    /// [`ReplicaStore::resets`] at the last look.
    resets_seen: u64,
}

impl Mirror {
    pub fn start_incarnation(&mut self) {
        self.serves = false;
    }

    /// Lets a peer's copy replace this one, which is in limbo.
    pub fn discard(&mut self) {
        self.limbo.may_discard = true;
    }

    /// How far behind the cluster the copy may be. Unknown until it has caught up once.
    pub fn lag(&self, now: Time) -> Option<Duration> {
        self.own_lag.map(|(at, lag)| now - at + lag)
    }

    /// The mirror's part of the status of a copy whose last transaction is `applied`.
    pub fn report(&self, now: Time, applied: u64) -> Lag {
        Lag {
            lag_transactions: self.newest.saturating_sub(applied),
            lag_ms: self.lag(now).map(|lag| lag.as_millis() as u64),
            peer: self.peer.clone(),
            error: self.error.clone(),
        }
    }

    pub fn next_pull(&self) -> Option<Time> {
        self.pull_sent.is_none().then_some(self.pull_at)
    }

    /// Updates whether the copy serves, and sends a pull if one is due.
    pub fn work<F: Files, T: Tables>(
        &mut self,
        outbox: &mut Outbox,
        store: &mut ReplicaStore<F, T>,
    ) {
        let was_reset = std::mem::replace(&mut self.resets_seen, store.resets) != store.resets;
        if was_reset && !catch_up::can_receive(store) {
            self.limbo = Limbo::default();
        }
        // A copy has no lineage until it has reached a peer once.
        let serves = store.is_ready() && store.ledger.lineage() != 0 && self.limbo.reason.is_none();
        if serves {
            // A mirror gets only committed entries, even if its log does not say so after a crash.
            store.commit();
        }
        if std::mem::replace(&mut self.serves, serves) != serves || was_reset {
            store.databases.tables.set_current(serves.then_some(outbox.me.incarnation));
        }
        if self.next_pull().is_some_and(|at| at <= outbox.now) {
            self.pull_at = outbox.now + POLL_INTERVAL;
            if let Some(pull) = catch_up::next_pull(store, self.limbo.may_discard) {
                self.pull_sent = Some(outbox.now);
                let next_peer = std::mem::take(&mut self.next_peer);
                outbox.outputs.push_back(Output::Pull { pull, next_peer });
            }
        }
    }

    /// No peer has answered the pull.
    pub fn handle_failure(&mut self, now: Time, why: String) {
        if self.pull_sent.take().is_some() {
            (self.peer, self.error) = (None, Some(why));
            (self.pull_at, self.next_peer) = (now + POLL_INTERVAL, true);
        }
    }

    pub fn receive<F: Files, T: Tables>(
        &mut self,
        now: Time,
        store: &mut ReplicaStore<F, T>,
        peer: String,
        MirrorReply { supply, newest, age_ms, is_member }: MirrorReply,
    ) {
        let Some(sent) = self.pull_sent.take() else { return };
        let peer_lag = Duration::from_millis(age_ms);
        (self.peer, self.error) = (Some(peer), None);
        (self.pull_at, self.next_peer) = (now + POLL_INTERVAL, peer_lag > MAX_PEER_LAG);
        self.newest = if is_member { newest } else { self.newest.max(newest) };
        // Another mirror may be behind, or may follow a history that the cluster has given up.
        let is_fresher = is_member || self.lag(now).is_none_or(|lag| peer_lag < lag);
        // A peer that is older than the one which caused the limbo could lead back to that history.
        let is_outdated = self.witness_lag.is_some_and(|(at, lag)| peer_lag > now - at + lag);
        let progress = match supply {
            _ if is_outdated => Progress::Stalled,
            PullReply::Behind { .. } if !is_member => Progress::Stalled,
            PullReply::Diverged { .. } | PullReply::AdoptLineage { .. }
                if !is_fresher || peer_lag > MAX_PEER_LAG && self.serves =>
            {
                Progress::Stalled
            }
            supply => catch_up::receive(store, supply, self.limbo.may_discard),
        };
        match progress {
            Progress::Advanced => self.pull_at = now,
            Progress::Stalled => self.next_peer = true,
            Progress::DiskFull => self.pull_at = now + DISK_FULL_INTERVAL,
            Progress::Done => {
                (self.limbo.reason, self.witness_lag) = (None, None);
                if self.lag(now).is_none_or(|lag| now - sent + peer_lag < lag) {
                    self.own_lag = Some((sent, peer_lag));
                }
            }
            Progress::Diverged(why) => {
                if self.limbo.reason.replace(why.clone()).is_none() {
                    tracing::error!("this mirror is in limbo: {why}");
                }
                self.witness_lag.get_or_insert((sent, peer_lag));
                self.next_peer = true;
            }
        }
    }
}
