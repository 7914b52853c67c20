//! The JSON of `ctdb site status`. Later releases may add fields.

use serde::{Deserialize, Serialize};

use crate::linked::Link;

/// This site, its links and its linked databases, as one node sees them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SitesReport {
    /// The site's name, once it has been linked.
    pub name: Option<String>,
    /// The site's id, which breaks ties between writes.
    pub id: Option<u32>,
    /// The node that talks to the other sites.
    pub agent: Option<u8>,
    /// For how long a tombstone waits for sites that lack it.
    pub keep_deletes_s: u64,
    /// The links.
    pub links: Vec<LinkReport>,
    /// The linked databases.
    pub databases: Vec<LinkedReport>,
    /// The ids and names of the sites that this one shares a database with, directly or not.
    pub sites: Vec<(u32, String)>,
    /// The callers that this site's nodes have turned away in the last minute.
    pub refused: Vec<Refusal>,
    /// What keeps databases from being shared, beside the links' own troubles.
    pub troubles: Vec<String>,
}

/// One link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LinkReport {
    /// The other site.
    pub peer: String,
    /// Where this site calls it.
    pub addresses: Vec<String>,
    /// The databases that the link carries, or `None` for all.
    pub databases: Option<Vec<String>>,
    /// `up`, `catching-up`, `silent`, `down`, or `unknown` while the agent does not say.
    pub state: String,
    /// This site has all that the peer had this long ago. Unknown until the agent has caught up.
    pub lag_ms: Option<u64>,
    /// How many commits wait here for the peer, as far as the agent has heard from it.
    pub backlog: u64,
    /// Whether the peer lacks older commits too, which it must find by comparing ranges.
    pub needs_comparison: bool,
    /// The last transaction that the agent had applied when it took these figures.
    pub transaction: u64,
    /// What is wrong.
    pub trouble: Option<String>,
}

/// One linked database.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LinkedReport {
    /// Its name.
    pub name: String,
    /// How many conflicts this site has met.
    pub conflicts: u64,
    /// How many of their losers it still keeps.
    pub losers: u64,
    /// How many deletes it still remembers.
    pub tombstones: u64,
    /// Whether every site in reach that is offered the database is known to have it.
    pub has_spread: bool,
}

/// A caller that was turned away.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Refusal {
    /// The site that it says it is.
    pub peer: String,
    /// The host that it called from.
    pub from: String,
    /// Why it was turned away.
    pub why: String,
}

impl From<&Link> for LinkReport {
    fn from(link: &Link) -> Self {
        let Link { peer, addresses, databases, .. } = link.clone();
        Self { peer, addresses, databases, state: "unknown".into(), ..Self::default() }
    }
}
