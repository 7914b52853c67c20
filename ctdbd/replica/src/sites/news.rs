//! Lets every node of a site show what only one of them knows: the agent the state of the links,
//! and any node the callers that it has refused.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{NodeId, Time};

use super::api::SiteEvent;
use super::report::{Refusal, SitesReport};
use crate::api::Output;
use crate::outbox::Outbox;

/// News is repeated this often, and counts for three times as long.
const REPEAT: Duration = Duration::from_secs(1);
/// How long a refusal is shown. It is logged again only after that.
const REFUSAL_AGE: Duration = Duration::from_secs(60);
/// The most refusals that a node remembers, and so logs in that time.
const MAX_REFUSALS: usize = 16;

#[derive(Default)]
pub struct News {
    /// The latest of each node, this one included, and when it came or was sent.
    latest: BTreeMap<NodeId, (Time, SitesReport)>,
    refusals: Vec<(Time, Refusal)>,
}

impl News {
    pub fn add_refusal(&mut self, now: Time, refusal: Refusal) {
        if self.refusals.len() < MAX_REFUSALS && self.refusals.iter().all(|it| it.1 != refusal) {
            let Refusal { peer, from, why } = &refusal;
            tracing::warn!("refused the site {} at {from}: {why}", Quoted(peer));
            self.refusals.push((now, refusal));
        }
    }

    /// Forgets the refusals, since the links have changed.
    pub fn forget_refusals(&mut self) {
        self.refusals.clear();
    }

    pub fn receive(&mut self, now: Time, from: NodeId, message: &[u8]) {
        if let Some(Ok(news)) = message.get(1..).map(serde_json::from_slice) {
            self.latest.insert(from, (now, news));
        }
    }

    /// Takes what this node knows, and passes it on to the members if it `may_send`.
    pub fn publish(&mut self, outbox: &mut Outbox, mut news: SitesReport, may_send: bool) {
        let (now, me) = (outbox.now, outbox.me.node);
        self.refusals.retain(|it| now < it.0 + REFUSAL_AGE);
        self.latest.retain(|_, it| now < it.0 + 3 * REPEAT);
        news.refused = self.refusals.iter().map(|it| it.1.clone()).collect();
        let is_empty = news == SitesReport::default();
        let is_due = match self.latest.get(&me) {
            Some((at, last)) => *last != news || !is_empty && now >= *at + REPEAT,
            None => !is_empty,
        };
        if is_due {
            let json = serde_json::to_vec(&news).expect("it is plain data");
            let message = Bytes::from([&[SiteEvent::NEWS_TAG], &json[..]].concat());
            let others = outbox.members.without(me).iter().filter(|_| may_send);
            outbox.outputs.extend(others.map(|node| Output::Send(node, message.clone())));
            self.latest.insert(me, (now, news));
        }
    }

    /// Adds what the nodes have said to a report that has only what is stored.
    pub fn complete(&self, report: &mut SitesReport) {
        for (node, (_, news)) in &self.latest {
            if report.agent == Some(node.get()) {
                for link in &mut report.links {
                    let known = news.links.iter().find(|it| it.peer == link.peer);
                    known.into_iter().for_each(|known| link.clone_from(known));
                }
                // The agent lists the databases that have spread.
                for database in &mut report.databases {
                    database.has_spread = news.databases.iter().any(|it| it.name == database.name);
                }
                report.sites.clone_from(&news.sites);
            }
            report.troubles.extend_from_slice(&news.troubles);
            for refusal in &news.refused {
                if !report.refused.contains(refusal) {
                    report.refused.push(refusal.clone());
                }
            }
        }
    }
}
