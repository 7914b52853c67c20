//! This site's name and links. They are stored like records, so every node of the site has them.

use bytes::Bytes;
use ctdb_protocol::limits::MAX_DB_NAME;
use ctdb_protocol::persistent::MAX_DATABASES;
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{DbId, wire_enum, wire_struct};

/// The most links of one site.
pub const MAX_LINKS: usize = 32;
/// The longest name of a site, in bytes.
pub const MAX_SITE_NAME: usize = 64;
/// The most addresses of one peer, and the longest of them.
const MAX_ADDRESSES: usize = 64;
const MAX_ADDRESS: usize = 300;
/// For how long a tombstone waits for sites that lack it, in seconds, unless that is changed.
pub const DEFAULT_KEEP_S: u64 = 30 * 24 * 3600;

wire_struct! {
    /// A link's key, encrypted with the cluster key, since mirrors get all that is stored.
    #[derive(Default)]
    pub struct SealedKey {
        /// A checksum of the plain key.
        pub fingerprint: u64,
        /// The encrypted key. In a client's request it is still the plain one.
        pub bytes: Bytes,
    }
}

wire_struct! {
    /// A site that this one exchanges commits with.
    pub struct Link {
        /// That site's name.
        pub peer: String,
        /// The hosts and ports of its nodes. With none, this site only waits to be called.
        pub addresses: Vec<String>,
        /// The key that only these two sites have.
        pub key: SealedKey,
        /// The databases that the link carries, or `None` for all linked ones.
        pub databases: Option<Vec<String>>,
    }
}

impl Link {
    /// Whether the link carries the database `name`.
    pub fn carries(&self, name: &str) -> bool {
        self.databases.as_ref().is_none_or(|names| names.iter().any(|it| it == name))
    }
}

wire_struct! {
    #[derive(Default)]
    pub struct Config {
        /// The author of this site's commits.
        pub author: u64,
        /// The last [`Control::Renew`].
        pub renewal: u64,
        /// The site's name, which is empty until it is first linked.
        pub name: String,
        pub keep_s: u64,
        pub links: Vec<Link>,
    }
}

wire_enum! {
    /// A change to what is linked.
    #[non_exhaustive]
    pub enum Control {
        /// Adds or replaces a link. An empty `name` leaves this site's name as it is.
        Link { name: String, link: Link } = 1,
        /// Removes a link.
        Unlink { peer: String } = 2,
        /// Makes a database linked, before it is created.
        Declare { name: String } = 3,
        /// Makes a database an ordinary one again. If it `stays_away`, no peer brings it back.
        Withdraw { db: DbId, stays_away: bool } = 4,
        /// Removes some of the marks of a database that was withdrawn.
        Purge { db: DbId } = 5,
        /// Forgets the losers of a database's conflicts.
        ClearConflicts { db: DbId } = 6,
        /// Sets for how long a tombstone waits for sites that lack it.
        KeepDeletes { seconds: u64 } = 7,
        /// Gives the site a new author, since it may have started from old files.
        Renew { nonce: u64 } = 8,
    }
}

/// Whether `name` can be that of a site.
pub fn is_site_name(name: &str) -> bool {
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "-_.".contains(it);
    (1..=MAX_SITE_NAME).contains(&name.len()) && name.chars().all(is_plain)
}

/// Whether `name` can be that of a database.
pub fn is_database_name(name: &str) -> bool {
    (1..=MAX_DB_NAME).contains(&name.len()) && !name.contains(char::is_control)
}

impl Config {
    /// The most milliseconds that one merge adds to a database's age. A tombstone is dated this
    /// much ahead, since the next such step may have begun before it was stored.
    pub fn age_step_ms(&self) -> u64 {
        (self.keep_s / 16).clamp(1, 3600) * 1000
    }

    pub fn link(&self, peer: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.peer == peer)
    }

    /// Carries out a [`Control::Link`], or says why it cannot be.
    pub fn add_link(&mut self, name: &str, link: Link) -> Result<(), String> {
        let name = if name.is_empty() { &self.name } else { name };
        let others = || self.links.iter().filter(|it| it.peer != link.peer);
        let names = link.databases.as_deref().unwrap_or_default();
        if name.is_empty() {
            return Err("this site has no name yet; give it one with --as".into());
        }
        if let Some(bad) = [name, &link.peer].into_iter().find(|it| !is_site_name(it)) {
            return Err(format!(
                "{} is no name for a site, which has 1 to {MAX_SITE_NAME} letters, digits, dots, \
                 dashes and underscores",
                Quoted(bad)
            ));
        }
        if name == link.peer {
            return Err(format!("this site is itself called {name}; each needs its own name"));
        }
        if name != self.name && others().next().is_some() {
            return Err(format!("its peers know this site as {}; unlink them first", self.name));
        }
        if let Some(other) = others().find(|it| it.key.fingerprint == link.key.fingerprint) {
            let peer = &other.peer;
            return Err(format!("the link to {peer} has this key; make one with `ctdb site key`"));
        }
        if others().count() >= MAX_LINKS {
            return Err(format!("a site has up to {MAX_LINKS} links"));
        }
        if link.addresses.len() > MAX_ADDRESSES
            || link.addresses.iter().any(|it| it.len() > MAX_ADDRESS)
        {
            return Err(format!(
                "a link has up to {MAX_ADDRESSES} addresses, of {MAX_ADDRESS} bytes"
            ));
        }
        if names.len() > MAX_DATABASES || !names.iter().all(|it| is_database_name(it)) {
            return Err(format!(
                "a link names up to {MAX_DATABASES} databases, each with 1 to {MAX_DB_NAME} bytes \
                 and no control characters"
            ));
        }
        self.name = name.into();
        self.links.retain(|it| it.peer != link.peer);
        self.links.push(link);
        self.links.sort_by(|a, b| a.peer.cmp(&b.peer));
        Ok(())
    }
}
