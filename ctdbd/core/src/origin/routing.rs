//! Sending a request to where its record is, and what each kind of reply means for it.

use std::time::Duration;

use ctdb_protocol::message::{Body, Failure, Op, Reply, Status};
use ctdb_protocol::{Image, Rsn, Vnn};
use ltdb::{Flags, Store};

use super::call::{Absence, RemoteLock, Stage};
use super::{Origin, notes};
use crate::name::Name;
use crate::placement::CHASE;
use crate::site::Site;

/// The most redirects of one request. With the rests between them, they take about 50 seconds.
const MAX_HOPS: u8 = 64;
/// The first rest of a request whose record is in transit. Each further one is twice as long.
const FIRST_REST: Duration = Duration::from_micros(100);
const LONGEST_REST: Duration = Duration::from_secs(1);

impl Origin {
    /// Sends whatever is ready to go for this key.
    pub fn advance<S: Store>(&mut self, site: &mut Site<S>, name: &Name) {
        while !site.frozen
            && let Some(line) = self.lines.get_mut(name)
        {
            for reqid in std::mem::take(&mut line.cancels) {
                if let Some(Stage::Sent(peer)) = self.calls.get(&reqid).map(|call| call.stage)
                    && let Some(member) = site.roster.member(peer.node)
                {
                    site.send(member.vnn, name.db, reqid, Body::Cancel { key: name.bytes.clone() });
                }
            }
            let ready = |reqid: &&u32| self.calls[reqid].stage == Stage::Unsent;
            let Some(&reqid) = line.queue.front().filter(ready) else { return };
            match self.dispatch(site, name, reqid) {
                Ok(()) => return,
                Err(reply) => self.finish(site, reqid, reply),
            }
        }
    }

    /// Sends a call, or gives its answer if that is plain already.
    fn dispatch<S: Store>(
        &mut self,
        site: &mut Site<S>,
        name: &Name,
        reqid: u32,
    ) -> Result<(), Reply> {
        let refuse = |status: Status| Reply::Error(status.into());
        let (key, call) = (name.key(), self.call(reqid));
        if call.is_void() {
            return Err(refuse(Status::CANCELLED));
        }
        let (stored, redirect) = (site.store.get(&key), call.redirect.take());
        if site.view.owned(&key, stored).is_some() {
            call.stage = Stage::Sent(site.me);
            site.send(site.view.vnn, name.db, reqid, Body::Request(call.request(true, site.now)));
            return Ok(());
        }

        let copy = stored.unwrap_or_default();
        let hint = copy.header.dmaster;
        let is_remove = matches!(call.op, Op::Remove { .. });
        if call.op.unlocks() && !call.begun && !call.route.in_doubt {
            // A lock keeps its record from moving, so one that was taken here has expired.
            return Err(refuse(Status::NOT_LOCKED));
        }
        let keeps_known = call.begun || call.route.in_doubt;
        if !keeps_known || matches!(call.op, Op::Append { .. }) {
            call.route.known = copy.header.base;
        }
        if let Some(change) = notes::resolve(call, &copy) {
            site.store.apply(&key, change);
            call.begun = true;
        } else if is_remove && !call.begun {
            return Err(refuse(Status::NOT_HELD));
        }
        call.route.full = !site.store.has_room(call.weight);
        let grows = matches!(call.op, Op::Store { .. } | Op::Append { .. });
        if call.route.full && grows && !keeps_known {
            return Err(site.no_room());
        }

        let (me, lmaster) = (site.view.vnn, site.lmaster(&key));
        let cached = redirect.or_else(|| site.placement.location(key.hash));
        let cached = cached.filter(|&vnn| vnn != me && site.view.span.contains(vnn));
        let dest = if lmaster == me { hint } else { cached.unwrap_or(lmaster) };
        let member = site.roster.by_vnn(dest).expect("a recovery leaves no stale DMASTER behind");
        call.stage = Stage::Sent(member.peer);
        site.counters.requests_sent += 1;
        site.send(dest, name.db, reqid, Body::Request(call.request(false, site.now)));
        Ok(())
    }

    /// Takes a reply from `src`. During a freeze, only final answers count.
    pub fn handle_reply<S: Store>(
        &mut self,
        site: &mut Site<S>,
        name: &Name,
        src: Vnn,
        reqid: u32,
        reply: Reply,
    ) {
        let sent = |call: &&mut super::Call| matches!(call.stage, Stage::Sent(_));
        let Some(call) = self.calls.get_mut(&reqid).filter(sent) else { return };
        let line = self.lines.get_mut(name).expect("a call stands in its key's line");
        match reply {
            Reply::Error(Failure { status: Status::VNN_MAP, .. }) => return,
            Reply::Redirect(_) | Reply::Dmaster { .. } | Reply::Parked if site.frozen => return,
            Reply::Parked => {
                assert_eq!(line.queue.pop_front(), Some(reqid), "only the first is under way");
                line.parked.push_back(reqid);
                line.cancels.extend(call.withdrawn.then_some(reqid));
                site.placement.locate(name.hash, src);
            }
            Reply::Dmaster { image, stay_ms } => {
                site.install(&name.key(), &image, Flags::default());
                let (stay, damp) =
                    (Duration::from_millis(stay_ms.into()), site.settings.migrate_after > 0);
                site.placement.arrived(name.hash, stay, damp, site.now);
                line.arrived = line.arrived.max(image.rsn);
                call.stage = Stage::Unsent;
            }
            Reply::Redirect(next) => self.redirected(site, reqid, next),
            answer => {
                site.placement.locate(name.hash, src);
                self.answered(site, name, src, reqid, answer);
            }
        }
        self.advance(site, name);
    }

    fn redirected<S: Store>(&mut self, site: &mut Site<S>, reqid: u32, next: Vnn) {
        let call = self.call(reqid);
        site.placement.locate(call.name.hash, next);
        site.counters.redirects += 1;
        call.route.hops = call.route.hops.saturating_add(1);
        call.redirect = Some(next);
        call.stage = Stage::Unsent;
        let Some(excess) = call.route.hops.checked_sub(CHASE) else { return };
        // What has begun must end, or a lock or a piece would be left behind.
        if call.route.hops >= MAX_HOPS && !call.begun && !call.route.in_doubt {
            let why = "the record was in transit after 64 redirects: is a link very slow?";
            return self.finish(site, reqid, Reply::Error(Failure::new(Status::NOT_DMASTER, why)));
        }
        call.stage = Stage::Resting;
        let rest = (FIRST_REST * (1 << excess.min(16))).min(LONGEST_REST);
        self.resting.insert((site.now + rest, reqid));
    }

    /// Notes what a final answer says, and passes it on.
    fn answered<S: Store>(
        &mut self,
        site: &mut Site<S>,
        name: &Name,
        src: Vnn,
        reqid: u32,
        mut reply: Reply,
    ) {
        let call = self.calls.get_mut(&reqid).expect("the call is under way");
        let line = self.lines.get_mut(name).expect("a call stands in its key's line");
        let (key, remote) = (name.key(), src != site.view.vnn);
        let is_news = |rsn: Rsn| remote && rsn > line.arrived;
        let mut again = false;
        match (&call.op, &mut reply) {
            (Op::Store { .. }, Reply::Locked(image)) => {
                (call.begun, call.route.known, again) = (true, image.base, true);
            }
            (Op::Store { .. }, Reply::Error(Failure { status: Status::NOT_LOCKED, .. })) => {
                (call.begun, again) = (false, true);
            }
            (Op::Remove { .. }, Reply::Error(Failure { status: Status::NOT_HELD, .. })) => {
                let why = "the piece went during a recovery: removed, or replaced before that";
                reply = match call.absence {
                    Absence::Replaced => reply,
                    Absence::Unknown => Reply::Error(Failure::new(Status::OUTCOME_UNKNOWN, why)),
                    Absence::Removed => Reply::Removed,
                };
            }
            (&Op::FetchLocked { lock_ms, .. }, Reply::Locked(image)) if remote => {
                let expired = site.now + Duration::from_millis(lock_ms.into()) * 2;
                let lock = RemoteLock { name: name.clone(), reqid, base: image.base, expired };
                self.locks.insert((call.route.client, call.route.ticket), lock);
            }
            (_, &mut (Reply::Stored(rsn) | Reply::Deleted(rsn))) if is_news(rsn) => {
                let value = call.value().map(|value| &value[..]);
                notes::note(site, &key, src, Image { rsn, base: rsn, value, pieces: &[] });
            }
            (_, Reply::Appended(image)) => {
                let image = std::mem::take(image);
                if is_news(image.rsn) {
                    notes::note(site, &key, src, image.borrowed());
                }
            }
            (_, Reply::Fetched { image, lent: lent @ true }) => {
                notes::borrow(site, &key, src, image.borrowed());
                *lent = false;
            }
            _ => {}
        }
        if !again {
            return self.finish(site, reqid, reply);
        }
        call.stage = Stage::Unsent;
        call.route.hops = 0;
        if let Some(place) = line.parked.iter().position(|&other| other == reqid) {
            // It holds the lock that the others in the line may be waiting for.
            line.parked.remove(place);
            line.queue.insert(line.queue.len().min(1), reqid);
        }
    }
}
