//! Works out when each incarnation of a node ceased to be a member, by watching from outside.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use ctdb_protocol::Peer;
use ctdb_protocol::vnnmap::{Roster, VnnMap};
use ctdb_sim::history::Departure;
use ctdbd::admin::{Request, Status};
use ctdbd::cluster::LocalCluster;
use libctdb::Client;

use crate::now;

/// How long a daemon, which may be paused, gets to answer.
const ANSWER_WAIT: Duration = Duration::from_millis(50);

/// Looking late only widens a departure's span, so it never causes a false alarm.
pub struct Ledger {
    claims: PathBuf,
    sockets: Vec<PathBuf>,
    /// Every generation so far, by its number.
    rosters: Vec<Roster>,
    /// When the last of them was known to be the newest.
    checked: u64,
    /// When each incarnation was told to stop, or was last known to be a member.
    ended: BTreeMap<Peer, u64>,
    /// Those that were left out, and of which generation, until that or a later one serves.
    going: Vec<(Peer, u64)>,
    pub departures: Vec<Departure>,
}

impl Ledger {
    pub fn new(cluster: &LocalCluster) -> Self {
        Self {
            claims: cluster.vnnmap().with_extension("d"),
            sockets: cluster.nodes().into_iter().map(|node| cluster.socket(node).into()).collect(),
            rosters: vec![Roster::default()],
            checked: now(),
            ended: BTreeMap::new(),
            going: Vec::new(),
            departures: Vec::new(),
        }
    }

    /// Notes that a node's daemon is about to be killed or stopped.
    pub fn doom(&mut self, node: usize) -> Result<()> {
        self.read_claims()?;
        let doomed = staying(self.newest()).find(|peer| usize::from(peer.node.get()) == node);
        if let Some(peer) = doomed {
            self.ended.entry(peer).or_insert(now());
        }
        Ok(())
    }

    /// Catches up with the cluster, which keeps only its last 16 generations.
    pub fn look(&mut self) -> Result<()> {
        self.read_claims()?;
        for node in 0..self.sockets.len() {
            if !self.going.iter().any(|(peer, _)| usize::from(peer.node.get()) != node) {
                continue;
            }
            if let Some(status) = self.status(node).ok().filter(|status| status.serving) {
                self.read_claims()?;
                self.served(status.generation);
            }
        }
        Ok(())
    }

    fn newest(&self) -> &Roster {
        self.rosters.last().expect("it starts with generation 0")
    }

    fn read_claims(&mut self) -> Result<()> {
        loop {
            let (time, generation) = (now(), self.rosters.len() as u64);
            let roster = match fs::read(self.claims.join(format!("generation-{generation}"))) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    self.checked = time;
                    return Ok(());
                }
                text => VnnMap::parse(&text?)?.roster,
            };
            let mut gone: Vec<_> = staying(self.newest()).collect();
            gone.retain(|&peer| !staying(&roster).any(|stays| stays == peer));
            for peer in gone {
                self.ended.entry(peer).or_insert(self.checked);
                self.going.push((peer, generation));
            }
            self.rosters.push(roster);
        }
    }

    /// Whoever is in a generation that serves has handed everything over.
    fn served(&mut self, generation: u64) {
        let (roster, until) = (&self.rosters[generation as usize], now());
        for (peer, _) in self.going.extract_if(.., |(_, since)| *since <= generation) {
            let (life, lost) = (peer.incarnation.0, !roster.includes(peer));
            self.departures.push(Departure { life, from: self.ended[&peer], until, lost });
        }
    }

    fn status(&self, node: usize) -> Result<Status> {
        let builder = Client::builder().socket(&self.sockets[node]).bypass(false);
        let builder = builder.silence_timeout(ANSWER_WAIT).reconnect_timeout(Duration::ZERO);
        status(&builder.connect()?, ANSWER_WAIT)
    }
}

pub fn status(client: &Client, wait: Duration) -> Result<Status> {
    Ok(serde_json::from_slice(&client.admin(&serde_json::to_vec(&Request::Status)?, wait)?)?)
}

fn staying(roster: &Roster) -> impl Iterator<Item = Peer> {
    roster.members.iter().filter(|member| !member.leaving).map(|member| member.peer)
}
