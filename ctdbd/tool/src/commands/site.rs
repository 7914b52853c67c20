//! `ctdb site`: links this cluster with others, and shows the links.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use ctdb_link::ClusterKey;
use ctdb_platform::files::{create_key, read_key};
use ctdb_platform::output::{self, format_duration};
use ctdb_protocol::DbId;
use ctdb_protocol::inquiry::Blob;
use ctdb_protocol::text::Quoted;
use ctdb_replica::linked::{Control, Loser, MAX_SITE_NAME, Stamp};
use ctdb_replica::sites::report::{LinkReport, Refusal, SitesReport};
use libctdb::Client;
use serde_json::json;

use super::context::Context;
use super::exit::{Exit, Failure};
use super::tables::{Facts, table};
use crate::cluster::LocalCluster;
use crate::persistent::sites;
use crate::words::quote;

/// Link this cluster with others, as sites that all write to the same databases
#[derive(Debug, clap::Subcommand)]
pub(crate) enum Action {
    /// Make the key for one link. Both of its sites need it once, for `ctdb site link`
    Key {
        /// Where it goes. Nothing is overwritten
        #[arg(value_parser = crate::words::new_path())]
        file: PathBuf,
    },
    /// Link this site to another, or change that link. Run it on one node at each of the two
    #[command(group = clap::ArgGroup::new("carried").required(true))]
    Link {
        /// The other site's name
        #[arg(value_name = "SITE")]
        site: String,
        /// This site's own name. It is needed for the first link
        #[arg(long = "as", value_name = "NAME")]
        name: Option<String>,
        /// A node of the other site: its `site_listen`, or else its address in its VNN map. Give
        /// every node, or none if only the other site can call this one
        #[arg(long = "peer", value_name = "HOST:PORT", value_parser = address)]
        peers: Vec<String>,
        /// The link's key, which no other link may have
        #[arg(long, value_name = "PATH")]
        key_file: PathBuf,
        /// A linked database that the link carries. It need not exist yet
        #[arg(long = "db", value_name = "NAME", group = "carried")]
        databases: Vec<String>,
        /// Carry every linked database, and those that either site creates later
        #[arg(long, group = "carried")]
        all: bool,
    },
    /// Remove a link. The databases stay as they are
    Unlink {
        /// The other site's name
        site: String,
    },
    /// Show the links and the linked databases, and exit with 0 only if every link is up
    Status,
    /// Set for how long this site remembers a delete for sites that have yet to get it
    KeepDeletes {
        /// At first it is 30 days
        seconds: u64,
    },
}

fn address(word: &str) -> Result<String, &'static str> {
    let parts = word.rsplit_once(':').filter(|_| word.bytes().all(|it| it.is_ascii_graphic()));
    let is_sound =
        parts.is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    is_sound.then(|| word.into()).ok_or("give a host and a port, as berlin-1:4379")
}

impl Action {
    pub(crate) fn run(self, context: &Context) -> Result<Exit> {
        let client = || context.socket_client();
        match self {
            Self::Key { file } => {
                let file = std::path::absolute(file)?;
                create_key(&file).with_context(|| format!("cannot create {file:?}"))?;
                let text =
                    "Created the key. Copy it to one node of the other site, keeping its mode 600.";
                context.print(&json!({ "key_file": file.to_string_lossy() }), text)
            }
            Self::Link { site, name, peers, key_file, databases, all } => {
                ensure!(
                    key_file.exists(),
                    "there is no key {key_file:?}; `ctdb site key` makes one"
                );
                let (key, name) = (read_key(&key_file)?, name.unwrap_or_default());
                sites::link(
                    &client()?,
                    (&name, &site),
                    peers,
                    key.bytes(),
                    (!all).then_some(databases),
                )?;
                let text = format!(
                    "Linked to {site}. The link is up once {site} has one to this site: see `ctdb site status`."
                );
                context.print(&json!({ "linked": site }), text)
            }
            Self::Unlink { site } => {
                sites::unlink(&client()?, &site)?;
                context.print(&json!({ "unlinked": site }), format_args!("Unlinked from {site}."))
            }
            Self::Status => {
                let status = sites::settled(&client()?)?;
                context.print(&status, describe(&status))?;
                let is_well = |link: &LinkReport| is_up(link) && link.trouble.is_none();
                let is_well = status.links.iter().all(is_well) && status.troubles.is_empty();
                Ok(if is_well { Exit::Done } else { Exit::Unavailable })
            }
            Self::KeepDeletes { seconds } => {
                sites::control(&client()?, Control::KeepDeletes { seconds })?;
                let text = format!("This site now remembers a delete for up to {seconds} s.");
                context.print(&json!({ "keep_deletes_s": seconds }), text)
            }
        }
    }
}

fn is_up(link: &LinkReport) -> bool {
    ["up", "catching-up"].contains(&&*link.state)
}

/// Adds a line for each link, and for all that is wrong.
pub(super) fn add_facts(facts: &mut Facts, status: &SitesReport) {
    for link @ LinkReport { peer, state, backlog, .. } in &status.links {
        let lag =
            link.lag_ms.map_or("unknown".into(), |ms| format_duration(Duration::from_millis(ms)));
        let more = if link.needs_comparison { " and older commits" } else { "" };
        let trouble = link.trouble.as_ref().map_or(String::new(), |why| format!(": {why}"));
        facts
            .add("Link", format!("{peer} is {state}, lag {lag}, backlog {backlog}{more}{trouble}"));
    }
    for database in status.databases.iter().filter(|it| it.losers > 0) {
        let (name, losers) = (Quoted(&database.name), database.losers);
        facts.add("Conflicts", format!("{losers} in {name}; `ctdb db conflicts` shows the losers"));
    }
    for Refusal { peer, from, why, .. } in &status.refused {
        facts.add("Refused", format!("the site {peer} at {from}: {why}"));
    }
    status.troubles.iter().for_each(|trouble| facts.add("Trouble", trouble));
}

fn describe(status: &SitesReport) -> String {
    let Some(id) = status.id else {
        return "This cluster has no links and no linked databases.".into();
    };
    let mut facts = Facts::default();
    facts.add(
        "Site",
        format!("{}, with the id {id}", status.name.as_deref().unwrap_or("not named yet")),
    );
    facts.add("Agent", status.agent.map_or("none just now".into(), |node| format!("node {node}")));
    add_facts(&mut facts, status);
    let rows = status.databases.iter().map(|it| {
        let name = it.name.escape_debug().to_string();
        [name, it.conflicts.to_string(), it.losers.to_string(), it.tombstones.to_string()]
    });
    let databases = table(["DATABASE", "CONFLICTS", "LOSERS KEPT", "TOMBSTONES"], 1, rows);
    format!("{}\n\n{databases}", facts.finish())
}

/// `ctdb db create --linked`. It waits until the sites within reach have the database, since a
/// client that came first there would make a temporary database of that name.
pub(super) fn create_database(context: &Context, name: &str) -> Result<Exit> {
    let client = context.socket_client()?;
    sites::create(&client, name)?;
    let has_spread =
        |status: &SitesReport| status.databases.iter().any(|it| it.name == name && it.has_spread);
    let has_spread = has_spread(&sites::wait_for(&client, has_spread)?);
    let doubt = if has_spread {
        ""
    } else {
        " Some site has yet to take it: see `ctdb site status` there."
    };
    let text = format!("Created the linked database {}.{doubt}", Quoted(name));
    context.print(&json!({ "name": name, "persistent": true, "linked": true }), text)
}

/// `ctdb db conflicts`.
pub(super) fn conflicts(
    context: &Context,
    name: &str,
    only: Option<&[u8]>,
    clear: bool,
) -> Result<Exit> {
    let client = context.socket_client()?;
    if clear {
        sites::control(&client, Control::ClearConflicts { db: DbId::of(name) })?;
        return context
            .print(&json!({ "cleared": name }), "The losers are forgotten at this site.");
    }
    let known = sites::settled(&client)?.sites;
    let site = |stamp: Stamp| {
        let name = known.iter().find(|it| it.0 == stamp.site() && !it.1.is_empty());
        name.map_or_else(|| stamp.site().to_string(), |it| it.1.clone())
    };
    sites::each_loser(&client, name, |Loser { key, value, stamp, winner }| {
        if only.is_some_and(|only| only != key) {
            return Ok(());
        }
        let write = |stamp| json!({ "site": site(stamp), "time_us": stamp.time });
        let data = json!({
            "key": Blob(key.to_vec()),
            "value": value.as_deref().map(Blob::from),
            "loser": write(stamp),
            "winner": winner.map(write),
        });
        let when = |it: Stamp| {
            format!("{} at {}.{:06}", site(it), it.time / 1_000_000, it.time % 1_000_000)
        };
        let value = value.map_or("(delete)".into(), |value| quote(&value).to_string());
        let winner = winner.map_or("a delete elsewhere".into(), when);
        let text = format!("{} {value}  # from {}, lost to {winner}", quote(&key), when(stamp));
        context.print(&data, text).map(drop)
    })?;
    Ok(Exit::Done)
}

/// A running local cluster, as a site.
struct LocalSite {
    dir: PathBuf,
    client: Client,
    status: SitesReport,
    addresses: Vec<String>,
}

impl LocalSite {
    fn open(dir: &Path) -> Result<Self> {
        let cluster = LocalCluster::open(dir)?;
        let not_running =
            || format!("the cluster in {dir:?} does not run; `ctdb cluster up` starts it");
        let node = *cluster.running().first().with_context(not_running)?;
        let client = Client::builder().socket(cluster.socket(node)).bypass(false).connect()?;
        let addresses = cluster.status(node)?.nodes.into_iter().map(|it| {
            let config =
                cluster.nodes().contains(&it.node.into()).then(|| cluster.config(it.node.into()));
            config.and_then(|config| config.site_listen.clone()).unwrap_or(it.address)
        });
        let (addresses, status) = (addresses.collect(), sites::settled(&client)?);
        Ok(Self { dir: cluster.dir().into(), client, status, addresses })
    }

    fn open_pair(dirs: &[PathBuf; 2]) -> Result<[Self; 2]> {
        let pair = [Self::open(&dirs[0])?, Self::open(&dirs[1])?];
        ensure!(pair[0].dir != pair[1].dir, Failure::Usage("name two different clusters".into()));
        Ok(pair)
    }

    /// The site's name, or else one after its directory that is not `taken`.
    fn name(&self, taken: &[&str]) -> String {
        self.status.name.clone().unwrap_or_else(|| {
            let base = self.dir.file_name().unwrap_or_default().to_string_lossy();
            let plain = base.chars().filter(|&it| it.is_ascii_alphanumeric() || "-_.".contains(it));
            let base = String::from_iter(plain.take(MAX_SITE_NAME - 8));
            let numbered = (2..).map(|number| format!("{base}-{number}"));
            let mut names = [base.clone()].into_iter().chain(numbered);
            names
                .find(|it| !it.is_empty() && !taken.contains(&&**it))
                .expect("there is no end of them")
        })
    }

    /// The names that a new peer of this site must not have. That of a link which is down is free,
    /// so that a site which was built anew takes its own place.
    fn known_names(&self) -> Vec<&str> {
        let SitesReport { name, links, sites, .. } = &self.status;
        let names = links.iter().map(|it| &it.peer).chain(sites.iter().map(|it| &it.1));
        let is_down = |name: &String| links.iter().any(|it| it.peer == *name && it.state == "down");
        names.filter(|it| !is_down(it)).chain(name).map(String::as_str).collect()
    }
}

/// `ctdb cluster link`.
pub(super) fn link_local(context: &Context, dirs: &[PathBuf; 2]) -> Result<Exit> {
    let [one, two] = &LocalSite::open_pair(dirs)?;
    let first = one.name(&two.known_names());
    let second = two.name(&[one.known_names(), vec![&first]].concat());
    let key = ClusterKey::generate();
    let link = |site: &LocalSite, names, other: &LocalSite| {
        let linked = sites::link(&site.client, names, other.addresses.clone(), key.bytes(), None);
        linked.with_context(|| format!("cannot link the cluster in {:?}", site.dir))
    };
    link(one, (&first, &second), two)?;
    link(two, (&second, &first), one).inspect_err(|_| {
        sites::unlink(&one.client, &second).ok();
    })?;
    for (site, peer) in [(one, &second), (two, &first)] {
        let is_linked =
            |status: &SitesReport| status.links.iter().any(|it| it.peer == *peer && is_up(it));
        let is_settled = |status: &SitesReport| {
            is_linked(status) && status.databases.iter().all(|it| it.has_spread)
        };
        let status = sites::wait_for(&site.client, is_settled)?;
        if !is_settled(&status) || !status.troubles.is_empty() {
            output::warn(format_args!(
                "ctdb: not all is shared yet, in {:?}:\n{}",
                site.dir,
                describe(&status)
            ));
        }
    }
    let text = format!(
        "Linked the sites {first} and {second}. `ctdb db create NAME --linked` makes a database for both."
    );
    context.print(&json!({ "sites": [first, second] }), text)
}

/// `ctdb cluster unlink`.
pub(super) fn unlink_local(context: &Context, dirs: &[PathBuf; 2]) -> Result<Exit> {
    let [one, two] = &LocalSite::open_pair(dirs)?;
    let mut count = 0;
    for (site, other) in [(one, two), (two, one)] {
        if let Some(link) =
            site.status.links.iter().find(|it| Some(&it.peer) == other.status.name.as_ref())
        {
            sites::unlink(&site.client, &link.peer)?;
            count += 1;
        }
    }
    let text = if count > 0 { "The sites are unlinked." } else { "The sites were not linked." };
    context.print(&json!({ "unlinked": count > 0 }), text)
}
