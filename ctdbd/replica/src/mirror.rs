//! A read-only copy outside the cluster, which pulls the log from whichever peer it can reach.

use std::time::Duration;

use ctdb_protocol::Time;

use super::Output;
use super::disk::{Files, Tables};
use super::message::MirrorReply;
use super::post::Post;
use super::volume::{Progress, Supply, Volume};

/// The time between requests while there is nothing new.
const POLL: Duration = Duration::from_millis(50);
/// The same while the disk has no room for what is new.
const WHILE_FULL: Duration = Duration::from_secs(1);
/// A peer that has not been up to date for this long is left for the next.
const STALE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Mirror {
    /// Whether the copy may be read.
    pub serves: bool,
    pub limbo: Option<String>,
    /// An operator has confirmed that the copy is to be replaced.
    pub discards: bool,
    /// The last transaction that it has heard of.
    pub newest: u64,
    /// When it was last known to have all that the cluster had, and how old that knowledge was.
    fresh: Option<(Time, Duration)>,
    /// The same of the peer that put it in limbo, until the copy is up to date again.
    witness: Option<(Time, Duration)>,
    /// The peer that answered last, or why the last one did not.
    pub contact: Option<Result<String, String>>,
    /// Since when a request is out.
    asked: Option<Time>,
    pull_at: Time,
    moves_on: bool,
    epoch: u64,
}

impl Mirror {
    /// How far behind the cluster it may be.
    pub fn lag(&self, now: Time) -> Option<Duration> {
        self.fresh.map(|(at, age)| now - at + age)
    }

    pub fn next_pull(&self) -> Option<Time> {
        self.asked.is_none().then_some(self.pull_at)
    }

    pub fn work<F: Files, T: Tables>(&mut self, post: &mut Post, volume: &mut Volume<F, T>) {
        let is_new = std::mem::replace(&mut self.epoch, volume.epoch) != volume.epoch;
        if is_new && volume.pull(false).is_none() {
            (self.limbo, self.discards) = (None, false);
        }
        let has_synced = volume.ledger.as_ref().is_some_and(|ledger| ledger.lineage != 0);
        let serves = volume.is_ready() && has_synced && self.limbo.is_none();
        if serves {
            // A mirror gets only what is committed.
            volume.commit();
        }
        if std::mem::replace(&mut self.serves, serves) != serves || is_new {
            volume.set_current(serves.then_some(post.me.incarnation));
        }
        if self.next_pull().is_some_and(|at| at <= post.now) {
            self.pull_at = post.now + POLL;
            if let Some(pull) = volume.pull(self.discards) {
                self.asked = Some(post.now);
                let next_peer = std::mem::take(&mut self.moves_on);
                post.outputs.push_back(Output::Pull { pull, next_peer });
            }
        }
    }

    pub fn handle<F: Files, T: Tables>(
        &mut self,
        now: Time,
        volume: &mut Volume<F, T>,
        answer: Result<(String, MirrorReply), String>,
    ) {
        let Some(asked) = self.asked.take() else { return };
        self.pull_at = now + POLL;
        let (peer, MirrorReply { supply, newest, age_ms, is_member }) = match answer {
            Ok(answer) => answer,
            Err(why) => return (self.contact, self.moves_on) = (Some(Err(why)), true),
        };
        let age = Duration::from_millis(age_ms);
        (self.contact, self.moves_on) = (Some(Ok(peer)), age > STALE);
        self.newest = if is_member { newest } else { self.newest.max(newest) };
        // Another mirror may be behind, or may follow a history that the cluster has given up.
        let is_news = is_member || self.lag(now).is_none_or(|lag| age < lag);
        // One that knows less than the witness would take this copy back to such a history.
        let is_outdated = self.witness.is_some_and(|(at, old)| age > now - at + old);
        let progress = match supply {
            _ if is_outdated => Progress::None,
            Supply::Behind { .. } if !is_member => Progress::None,
            Supply::Diverged { .. } | Supply::Kin { .. }
                if !is_news || age > STALE && self.serves =>
            {
                Progress::None
            }
            supply => volume.catch_up(supply, self.discards),
        };
        match progress {
            Progress::Some => self.pull_at = now,
            Progress::None => self.moves_on = true,
            Progress::Full => self.pull_at = now + WHILE_FULL,
            Progress::Done => {
                (self.limbo, self.witness) = (None, None);
                if self.lag(now).is_none_or(|lag| now - asked + age < lag) {
                    self.fresh = Some((asked, age));
                }
            }
            Progress::Diverged(why) => {
                if self.limbo.replace(why.clone()).is_none() {
                    tracing::error!("this mirror is in limbo: {why}");
                }
                self.witness.get_or_insert((asked, age));
                self.moves_on = true;
            }
        }
    }
}
