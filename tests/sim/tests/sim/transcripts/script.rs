//! The steps of a transcript's script. After each, time passes until its messages have arrived.
//!
//! | Step | Does |
//! |---|---|
//! | `cluster N`, `cluster N without n2` | Starts a cluster of N nodes. It is the first step |
//! | `key k has lmaster n0` | Names a key that hashes to that node |
//! | `n0 fetch k`, `n0 store k VALUE`, `n0 delete k`, `n0 lock k`, `n0 unlock k` | The node's client makes that request |
//! | `n0 append k PIECE`, `n0 remove k PIECE` | The client waits for a mutex, or releases it |
//! | `n0 attach NAME`, `n0 create NAME` | The client attaches a database, or creates a persistent one |
//! | `n0 recover`, `n0 leave`, `n0 start`, `n0 dies` | An administrator's command, or a crash |
//! | `wait N s` | Lets N seconds pass |
//! | `show k` | Prints what each node's LTDB has of the key |
//! | `quietly STEP` | Takes a step, and prints nothing of it |

use std::collections::BTreeMap;
use std::time::Duration;

use ctdb_core::Command;
use ctdb_sim::history::Action;
use ctdb_sim::world::{Client, MUTEX, RecordKey, Request, Setup, Sim};
use ctdb_sim::{ms, secs};

use super::printer::Printer;

/// Plays the steps in `text`, and returns that text with fresh output after each step.
pub fn play(text: &str) -> String {
    let (mut player, mut lines) = (None::<Player>, Vec::new());
    for line in text.lines().filter(|line| line.is_empty() || line.starts_with(['#', '>'])) {
        lines.push(line.to_string());
        let Some(step) = line.strip_prefix('>') else { continue };
        match (&mut player, &Vec::from_iter(step.split_whitespace())[..]) {
            (None, step) => player = Some(Player::new(step)),
            (Some(player), ["quietly", step @ ..]) => drop(player.take(step)),
            (Some(player), step) => lines.extend(player.take(step)),
        }
    }
    player.expect("the script has steps").sim.finish();
    lines.join("\n") + "\n"
}

struct Player {
    sim: Sim,
    printer: Printer,
    /// Each node's one client.
    clients: BTreeMap<usize, Client>,
    /// The number of each key that the script has named.
    keys: BTreeMap<String, usize>,
    /// The operation that took the last lock.
    lock: Option<u64>,
}

impl Player {
    fn new(step: &[&str]) -> Self {
        let (nodes, down) = match step {
            ["cluster", nodes] => (nodes, None),
            ["cluster", nodes, "without", node] => (nodes, Some(node_of(node))),
            _ => panic!("a script starts with `cluster`, not with {step:?}"),
        };
        let mut sim = Sim::new(Setup::of(nodes.parse().unwrap()));
        // Without jitter, messages arrive in the order in which they were sent.
        sim.network.jitter = Duration::ZERO;
        sim.observe(true);
        let up: Vec<_> = sim.all().into_iter().filter(|&node| Some(node) != down).collect();
        up.iter().for_each(|&node| sim.start(node));
        sim.expect_cluster(&up);
        let (printer, clients, keys) = Default::default();
        let mut player = Self { sim, printer, clients, keys, lock: None };
        player.run_for(ms(10));
        player
    }

    /// Takes a step, and returns its output.
    fn take(&mut self, step: &[&str]) -> Vec<String> {
        let mut output = Vec::new();
        match *step {
            ["key", name, "has", "lmaster", node] => {
                let is_new = |key: &usize| !self.keys.values().any(|known| known == key);
                let key = self.sim.keys_of(node_of(node)).find(is_new).unwrap();
                self.printer.name_key(&RecordKey::of(key), name);
                self.keys.insert(name.into(), key);
            }
            ["wait", seconds, "s"] => return self.run_for(secs(seconds.parse().unwrap())),
            ["show", key] => return self.printer.copies(&self.sim, &RecordKey::of(self.keys[key])),
            [node, "recover"] => self.sim.command(node_of(node), Command::Recover),
            [node, "leave"] => self.sim.command(node_of(node), Command::Leave),
            [node, "start"] => self.sim.start(node_of(node)),
            [node, "dies"] => self.sim.kill(node_of(node)),
            [node, "attach", name] => {
                let kind = self.sim.attach(node_of(node), name);
                output.push(format!("{node} tells its client: {kind:?}"));
            }
            [node, "create", name] => {
                self.printer.name_database(name);
                self.sim.create(node_of(node), name);
            }
            [node, verb, key, ref data @ ..] => self.begin(node_of(node), verb, key, data),
            _ => panic!("{step:?} is no step"),
        }
        output.extend(self.run_for(ms(20)));
        output
    }

    fn begin(&mut self, node: usize, verb: &str, key: &str, data: &[&str]) {
        let request = match (verb, data) {
            ("fetch", []) => Action::Fetch.into(),
            ("store", [_]) => Action::Store.into(),
            ("delete", []) => Action::Delete.into(),
            ("lock", []) => Action::Lock(60_000).into(),
            ("unlock", []) => Request::under(self.lock.unwrap(), Action::Unlock),
            ("append", [_]) => Request::waiting(MUTEX),
            ("remove", [piece]) => Action::Remove(self.printer.writer_of(piece)).into(),
            _ => panic!("`{verb}` with {data:?} is no request"),
        };
        let client = *self.clients.entry(node).or_insert_with(|| self.sim.connect(node));
        let id = self.sim.begin(client, self.keys[key], request);
        self.printer.name_operation(
            id,
            node,
            data.first().copied(),
            self.sim.outcome(id).is_some(),
        );
        if verb == "lock" {
            self.lock = Some(id);
        }
    }

    /// Lets time pass, and returns a line for each thing that happens.
    fn run_for(&mut self, span: Duration) -> Vec<String> {
        let (end, mut lines) = (self.sim.now() + span, Vec::new());
        loop {
            lines.extend(self.printer.take_observations(&self.sim));
            if !self.sim.step(end) {
                return lines;
            }
        }
    }
}

fn node_of(word: &str) -> usize {
    let number = word.strip_prefix('n').and_then(|number| number.parse().ok());
    number.unwrap_or_else(|| panic!("`{word}` is no node"))
}
