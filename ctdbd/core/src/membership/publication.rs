//! The exchange with shared storage: reading the map, publishing a generation, and adopting one.
//!
//! One request is out at a time, and a publication follows straight on the read that justified it.

use std::time::Duration;

use ctdb_protocol::vnnmap::{Nodes, Roster, Snapshot, VnnMap};
use ctdb_protocol::{NodeSet, Time};

use super::contacts::PROMISE;
use super::proposal::Proposal;
use super::{ASLEEP, Ban, Membership, Notice, Progress, Wishes};
use crate::{Command, Effect};

/// How long a node that held up a recovery stays out. It doubles each time, up to 64 times this.
const BAN: Duration = Duration::from_secs(10);
/// How long a node that is to leave keeps trying storage that fails.
const LEAVE_RETRIES: Duration = Duration::from_secs(3);

impl Membership {
    /// Reads the map now, unless a request to shared storage is out already.
    pub fn read(&mut self, now: Time) {
        if self.asking.is_none() && !self.stopped {
            self.asking = Some(now);
            self.wishes.reload |= std::mem::take(&mut self.reload_asked);
            self.notices.push_back(Notice::Effect(Effect::ReadMap));
        }
    }

    /// Takes the answer to a read or a publication.
    pub fn handle_storage(
        &mut self,
        answer: Result<Snapshot, String>,
        progress: Option<Progress>,
        now: Time,
    ) {
        let asked = self.asking.take().unwrap_or(now);
        self.answered = now;
        self.note_time(now);
        // A stall of the storage lets every side's wait run out, so the waits start again.
        let is_slow = now - asked > ASLEEP;
        if !std::mem::replace(&mut self.was_slow, is_slow) && is_slow {
            self.awake = now;
        }
        if self.stopped {
            return;
        }
        let outcome = answer.and_then(|snapshot| self.consider(&snapshot, asked, progress, now));
        if let Err(why) = &outcome
            && self.is_member
        {
            let Wishes { recover, reload, leave } = std::mem::take(&mut self.wishes);
            let wished = [(recover, Command::Recover), (reload, Command::Reload)];
            wished.into_iter().filter(|wish| wish.0).for_each(|wish| self.refuse(wish.1, why));
            self.wishes.leave = leave;
            // A handover that has begun needs no storage.
            if leave.is_some_and(|since| now >= since + LEAVE_RETRIES) && !self.is_leaving() {
                let why = format!("stopping without having handed the records over: {why}");
                self.stop(Effect::Fatal(why));
            }
        }
        self.report(outcome.err());
    }

    /// Whether this node, which has never served, may have been dropped before `next` took it in
    /// again. The generation between could then still be serving without its vouches.
    pub(super) fn would_rejoin(&self, next: &Roster) -> bool {
        self.probation.is_some() && next.generation > self.map.roster.generation + 1
    }

    /// Acts on what is stored. An error is what keeps this node from doing what it should.
    fn consider(
        &mut self,
        snapshot: &Snapshot,
        asked: Time,
        progress: Option<Progress>,
        now: Time,
    ) -> Result<(), String> {
        let (stored, known) = (&snapshot.map.roster, &self.map.roster);
        let is_ours = self.proposed.is_some_and(|(nonce, _)| nonce == stored.nonce);
        let is_newer = stored.generation > known.generation;
        if is_newer && (self.is_member || is_ours) {
            if stored.includes(self.me) && !self.would_rejoin(stored) {
                self.adopt(snapshot.map.clone(), now);
            } else if self.is_leaving() || self.wishes.leave.is_some() {
                self.stop(Effect::Left);
            } else if stored.includes(self.me) {
                let why = "it missed a generation before it first served, and must join again";
                self.stop(Effect::Excluded(why.into()));
            } else {
                let Roster { generation, cause, .. } = stored;
                self.stop(Effect::Excluded(format!("generation {generation} began: {cause}")));
            }
            return Ok(());
        }
        if self.is_member && stored != known {
            // A member told this node of a generation while the read was out.
            let overtaken = self.learned >= asked && stored.generation < known.generation;
            let replaced = "the VNN map on shared storage is not the cluster's: put that one back";
            return if overtaken { Ok(()) } else { Err(replaced.into()) };
        }
        if !self.is_member && snapshot.map != self.map {
            (self.map, self.learned) = (snapshot.map.clone(), now);
        }
        self.note_lockless(snapshot.running, asked, now);
        self.check_lockless()?;

        let edited = snapshot.edited.as_ref().unwrap_or(&snapshot.map.nodes);
        if !self.is_member {
            self.announce(edited);
            let proposal = self.take_over(snapshot, now)?;
            return self.publish(proposal, edited.clone(), now);
        }
        if self.wishes.reload && (snapshot.edited.is_err() || *edited == self.map.nodes) {
            self.wishes.reload = false;
            let outcome = snapshot.edited.clone().map(drop);
            self.notices.push_back(Notice::Effect(Effect::Done(Command::Reload, outcome)));
        }
        let Some(cause) = self.cause(progress, now).filter(|_| !self.is_leaving()) else {
            return Ok(());
        };
        let nodes = if self.wishes.reload { edited } else { &snapshot.map.nodes };
        let proposal = self.propose(cause, nodes, snapshot.running, progress, now);
        self.publish(proposal, nodes.clone(), now)
    }

    pub(super) fn cause(&mut self, progress: Option<Progress>, now: Time) -> Option<String> {
        // A wish never excludes anybody. Who is missing is heard again soon, or gives grounds.
        let company: NodeSet = self.company(now).iter().map(|contact| contact.peer.node).collect();
        let settled = company.covers(self.needed(progress.is_some()));
        self.grounds(progress, now).or_else(|| match self.wishes {
            _ if !settled => None,
            Wishes { leave: Some(_), .. } => Some(format!("node {} left", self.me.node)),
            Wishes { reload: true, .. } => Some("the node list changed".into()),
            _ if !self.map.nodes.contains_key(&self.me.node) => {
                Some(format!("node {} was removed", self.me.node))
            }
            _ if !self.stuck.is_empty() => Some(format!("messages to {} were stuck", self.stuck)),
            Wishes { recover: true, .. } => Some("an administrator asked for it".into()),
            _ => None,
        })
    }

    fn publish(&mut self, proposal: Proposal, nodes: Nodes, now: Time) -> Result<(), String> {
        if proposal.members.iter().all(|&(_, leaving)| leaving) {
            if self.wishes.leave.is_some() {
                self.stop(Effect::Left);
            }
            return Err("no running node would be left in the cluster".into());
        }
        let (base, nonce) = (self.map.roster.clone(), self.random.u64(1..));
        let roster = base.successor(proposal.members, nonce, proposal.cause);
        let roster = roster.ok_or("all VNNs are used up: stop the cluster, and make a new map")?;
        (self.asking, self.proposed) = (Some(now), Some((nonce, self.wishes)));
        let publish = Effect::Publish { base, next: VnnMap { nodes, roster } };
        self.notices.push_back(Notice::Effect(publish));
        Ok(())
    }

    /// Makes this node a member of the generation in `map`.
    pub(super) fn adopt(&mut self, map: VnnMap, now: Time) {
        if self.stopped {
            return;
        }
        if !self.is_member || self.would_rejoin(&map.roster) {
            self.probation = Some(now + PROMISE);
        }
        let old = std::mem::replace(&mut self.map, map).roster;
        let new = &self.map.roster;
        let met = self.proposed.take_if(|(nonce, _)| *nonce == new.nonce).map(|(_, met)| met);
        let dropped = || old.members.iter().map(|m| m.peer).filter(|&peer| !new.includes(peer));
        let drops = dropped().next().is_some();
        if drops && (self.is_member || met.is_some()) {
            self.fence = self.fence.max(self.probation.unwrap_or_default());
        }
        self.fence = self.fence.max(self.contacts.rebind(new, now));

        if self.is_member && self.is_stalled(now) {
            self.stalls += 1;
            let hears = self.contacts.hears(now);
            for peer in dropped().filter(|peer| hears.contains(peer.node)) {
                let ban = self.bans.entry(peer.node).or_default();
                *ban = Ban { times: ban.times + 1, until: now + BAN * (1 << ban.times.min(6)) };
            }
        }
        if let Some(met) = met {
            let wished = [
                (met.recover, &mut self.wishes.recover, Command::Recover),
                (met.reload, &mut self.wishes.reload, Command::Reload),
            ];
            for (_, wish, command) in wished.into_iter().filter(|wish| wish.0) {
                *wish = false;
                self.promised.push(command);
            }
        }
        (self.is_member, self.has_news, self.noticed) = (true, true, None);
        (self.learned, self.moved, self.stuck) = (now, now, NodeSet::EMPTY);
        self.report(None);
        self.announce(&self.map.nodes.clone());
        self.notices.push_back(Notice::Adopted);
    }

    /// Gives out the addresses of `nodes`, and keeps those of members that are no longer listed.
    fn announce(&mut self, nodes: &Nodes) {
        let members = self.map.roster.nodes();
        let known = self.addresses.iter().chain(&self.map.nodes);
        let all = known.filter(|(node, _)| members.contains(**node)).chain(nodes);
        let addresses: Nodes = all.map(|(&node, address)| (node, address.clone())).collect();
        if addresses != self.addresses {
            self.addresses = addresses.clone();
            self.has_news = true;
            self.notices.push_back(Notice::Effect(Effect::Nodes(addresses)));
        }
    }
}
