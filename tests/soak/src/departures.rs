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
use ctdbd::admin::Status;
use ctdbd::cluster::LocalCluster;
use libctdb::Client;

use crate::common::{now, status};

/// How long a daemon gets to answer. It is short, because the daemon may be paused.
const STATUS_TIMEOUT: Duration = Duration::from_millis(50);

/// Turns the generation files into the departures that the history checker needs.
///
/// Polling late only widens the time span of a departure, so it never causes a false alarm.
pub struct DepartureTracker {
    /// The directory of the generation files.
    generation_dir: PathBuf,
    sockets: Vec<PathBuf>,
    /// Every generation so far, by its number.
    rosters: Vec<Roster>,
    /// The last time at which the last of `rosters` was known to be the newest.
    checked: u64,
    /// When each incarnation was told to stop, or was last known to be a member.
    ended: BTreeMap<Peer, u64>,
    /// Each incarnation that a generation left out, with that generation. An entry becomes a
    /// departure once that generation or a later one serves.
    pending: Vec<(Peer, u64)>,
    pub departures: Vec<Departure>,
}

impl DepartureTracker {
    pub fn new(cluster: &LocalCluster) -> Self {
        Self {
            generation_dir: cluster.vnnmap().with_extension("d"),
            sockets: cluster.nodes().into_iter().map(|node| cluster.socket(node).into()).collect(),
            rosters: vec![Roster::default()],
            checked: now(),
            ended: BTreeMap::new(),
            pending: Vec::new(),
            departures: Vec::new(),
        }
    }

    /// Records that a node's daemon is about to be killed or stopped.
    pub fn expect_departure(&mut self, node: usize) -> Result<()> {
        self.read_generations()?;
        let leaver = staying(self.newest()).find(|peer| usize::from(peer.node.get()) == node);
        if let Some(peer) = leaver {
            self.ended.entry(peer).or_insert(now());
        }
        Ok(())
    }

    /// Catches up with the cluster. Call this often, since only the last 16 generation files are kept.
    pub fn poll(&mut self) -> Result<()> {
        self.read_generations()?;
        for node in 0..self.sockets.len() {
            if !self.pending.iter().any(|(peer, _)| usize::from(peer.node.get()) != node) {
                continue;
            }
            if let Some(status) = self.status(node).ok().filter(|status| status.serving) {
                self.read_generations()?;
                self.served(status.generation);
            }
        }
        Ok(())
    }

    fn newest(&self) -> &Roster {
        self.rosters.last().expect("it starts with generation 0")
    }

    fn read_generations(&mut self) -> Result<()> {
        loop {
            let (time, generation) = (now(), self.rosters.len() as u64);
            let roster =
                match fs::read(self.generation_dir.join(format!("generation-{generation}"))) {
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
                self.pending.push((peer, generation));
            }
            self.rosters.push(roster);
        }
    }

    /// Completes the pending departures now that `generation` serves.
    ///
    /// A node that is in its roster, as leaving, has handed everything over. Any other was lost.
    fn served(&mut self, generation: u64) {
        let (roster, until) = (&self.rosters[generation as usize], now());
        for (peer, _) in self.pending.extract_if(.., |(_, since)| *since <= generation) {
            let (incarnation, lost) = (peer.incarnation.0, !roster.includes(peer));
            self.departures.push(Departure { incarnation, from: self.ended[&peer], until, lost });
        }
    }

    fn status(&self, node: usize) -> Result<Status> {
        let builder = Client::builder().socket(&self.sockets[node]).bypass(false);
        let builder = builder.silence_timeout(STATUS_TIMEOUT).reconnect_timeout(Duration::ZERO);
        status(&builder.connect()?, STATUS_TIMEOUT)
    }
}

fn staying(roster: &Roster) -> impl Iterator<Item = Peer> {
    roster.members.iter().filter(|member| !member.leaving).map(|member| member.peer)
}
