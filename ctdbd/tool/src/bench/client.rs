//! One client's part in a run: the loops that every database under test goes through alike.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nix::time::ClockId;

use super::meter::SPARSE;
use super::{Figures, Job, Key, Limit, Meter, Piece, Step, Target, Trace, Workload};

/// How many requests `pipeline` keeps in flight.
const DEPTH: usize = 64;
/// `read-mostly` writes one time in this many.
const WRITE_ONE_IN: u64 = 1000;
/// It first reads each key this often, since one read may not earn a copy.
const WARMING_READS: u32 = 4;
/// How long a client of `shifting` stays with one set of keys, in nanoseconds.
const SHIFT_NS: i64 = 100_000_000;
/// About how many records a check looks at, unless it needs them all.
const CHECKED: u64 = 1000;

pub struct Client<T> {
    job: Job,
    me: u64,
    nodes: Vec<T>,
    trace: Trace,
    /// How many operations the run did.
    ops: u64,
    /// How many of them changed a value that was there.
    pub writes: u64,
}

/// A set of keys, which are told apart by an index.
#[derive(Clone, Copy)]
struct Space(u64, u64);

impl Space {
    #[inline(always)]
    fn key(self, index: u64) -> Key {
        pack([self.0, self.1, index])
    }
}

#[inline(always)]
fn piece(client: u64, number: u64) -> Piece {
    pack([client + 1, number, 0])
}

#[inline(always)]
fn pack<const N: usize>(words: [u64; 3]) -> [u8; N] {
    let mut bytes = [0; N];
    bytes[..24].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
    bytes
}

#[inline(always)]
fn change(node: &mut impl Target, key: &Key, piece: &Piece, append: bool) -> Result<()> {
    if append {
        node.append(key, piece).context("an append failed")
    } else {
        node.remove(key, piece).context("a remove failed")
    }
}

/// Indexes that are spread evenly below `count`.
fn sample(count: u64) -> impl Iterator<Item = u64> {
    (0..count).step_by(count.div_ceil(CHECKED).max(1) as usize)
}

impl<T: Target> Client<T> {
    /// Connects, and makes the records that the workload starts from.
    pub fn prepare(job: Job, me: usize) -> Result<Self> {
        let mine = if job.workload == Workload::Ring { 0..job.addresses.len() } else { me..me + 1 };
        let nodes = job.addresses[mine].iter().map(|address| T::connect(address, job.workload));
        let nodes = nodes.collect::<Result<_>>()?;
        let trace = (job.workload == Workload::Netbench).then(|| Trace::load(&job.trace));
        let trace = trace.transpose()?.unwrap_or_default();
        let mut client = Self { job, me: me as u64, nodes, trace, ops: 0, writes: 0 };

        let Job { workload, keys, pieces, .. } = client.job;
        let (me, clients) = (client.me, client.job.clients());
        let (own, shared) = (client.space(me), client.space(0));
        let (next, node) = (client.space((me + 1) % clients as u64), &mut client.nodes[0]);
        match workload {
            Workload::LocalRead | Workload::LocalWrite => {
                (0..keys).try_for_each(|index| node.create(&own.key(index)))
            }
            Workload::Private => (0..keys).try_for_each(|index| node.create(&next.key(index))),
            Workload::ReadMostly => {
                (me..keys).step_by(clients).try_for_each(|index| node.create(&shared.key(index)))
            }
            Workload::Pieces => {
                (1..pieces).try_for_each(|n| node.append(&own.key(0), &piece(me, n)))
            }
            _ => Ok(()),
        }?;
        Ok(client)
    }

    /// Once every client has prepared, gets the copies that a long run would have.
    pub fn warm_up(&mut self) -> Result<()> {
        let shared = self.space(0);
        let keys = if self.job.workload == Workload::ReadMostly { self.job.keys } else { 0 };
        let mut reads = (0..WARMING_READS).flat_map(|_| 0..keys);
        reads.try_for_each(|index| self.nodes[0].read(&shared.key(index)).map(drop))
    }

    /// Does the measured part.
    pub fn run(&mut self) -> Result<Figures> {
        let routes =
            |nodes: &[T]| [0, 1].map(|n| nodes.iter().map(|it| it.routes()[n]).sum::<u64>());
        let before = routes(&self.nodes);
        let (own, shared) = (self.space(self.me), self.space(0));
        let mut figures = match self.job.workload {
            Workload::LocalRead => self.local_read(),
            Workload::LocalWrite => self.local_write(),
            Workload::Netbench => self.netbench(),
            Workload::Create | Workload::Fill => self.create(),
            Workload::Pipeline => self.pipeline(),
            Workload::Ring => self.ring(),
            Workload::ReadMostly => self.read_mostly(),
            Workload::Spread | Workload::Hot => self.pairs(|| shared),
            Workload::Private | Workload::Pieces => self.pairs(|| own),
            Workload::Shifting => self.shifting(),
        }?;
        let after = routes(&self.nodes);
        figures.routes = [0, 1].map(|n| after[n].saturating_sub(before[n]));
        self.ops = figures.ops;
        Ok(figures)
    }

    /// Looks at what the run has left, once every client is done, and given all their writes.
    pub fn check(&mut self, all_writes: u64) -> Result<()> {
        let (own, shared, keys) = (self.space(self.me), self.space(0), self.job.keys);
        match self.job.workload {
            Workload::LocalRead | Workload::LocalWrite => self.check_writes(own, self.writes),
            Workload::ReadMostly => self.check_writes(shared, all_writes),
            Workload::Create | Workload::Fill | Workload::Pipeline => sample(self.ops)
                .try_for_each(|index| {
                    let count = self.nodes[0].read(&own.key(index))?;
                    ensure!(count == 1, "new record {index} shows {count} writes");
                    Ok(())
                }),
            Workload::Netbench => {
                let last_pass = self.ops.saturating_sub(1) / self.trace.steps.len() as u64;
                self.check_pieces(self.pass(last_pass), 2 * self.trace.paths.len() as u64, 0)
            }
            Workload::Ring | Workload::Spread | Workload::Hot => self.check_pieces(shared, keys, 0),
            Workload::Private | Workload::Shifting => self.check_pieces(own, keys, 0),
            Workload::Pieces => self.check_pieces(own, 1, self.job.pieces as usize - 1),
        }
    }

    fn check_writes(&mut self, space: Space, writes: u64) -> Result<()> {
        let counts = (0..self.job.keys).map(|index| self.nodes[0].read(&space.key(index)));
        let (found, made) = (counts.sum::<Result<u64>>()?, self.job.keys + writes);
        ensure!(found == made, "the records show {found} writes, though {made} were made");
        Ok(())
    }

    fn check_pieces(&mut self, space: Space, keys: u64, expected: usize) -> Result<()> {
        sample(keys).try_for_each(|index| {
            let found = self.nodes[0].pieces(&space.key(index))?;
            ensure!(found == expected, "record {index} has {found} pieces, not {expected}");
            Ok(())
        })
    }

    fn space(&self, client: u64) -> Space {
        Space(self.job.nonce, client)
    }

    fn pass(&self, number: u64) -> Space {
        self.space(self.me << 32 | number)
    }

    fn random(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.me)
    }

    fn local_read(&mut self) -> Result<Figures> {
        let (space, keys, mut random) = (self.space(self.me), self.job.keys, self.random());
        let (node, mut meter) = (&mut self.nodes[0], Meter::start(self.job.limit)?);
        meter.run::<SPARSE>(|_| {
            let count = node.read(&space.key(random.u64(..keys)))?;
            ensure!(count == 1, "a record that was written once shows {count} writes");
            Ok(())
        })?;
        meter.finish()
    }

    fn local_write(&mut self) -> Result<Figures> {
        let (space, keys, mut random) = (self.space(self.me), self.job.keys, self.random());
        let (node, mut meter) = (&mut self.nodes[0], Meter::start(self.job.limit)?);
        self.writes = meter.run::<SPARSE>(|_| node.write(&space.key(random.u64(..keys))))?;
        meter.finish()
    }

    fn read_mostly(&mut self) -> Result<Figures> {
        let (space, keys, mut random) = (self.space(0), self.job.keys, self.random());
        let mut seen = vec![1; keys as usize];
        let (node, mut meter) = (&mut self.nodes[0], Meter::start(self.job.limit)?);
        meter.run::<SPARSE>(|_| {
            let index = random.u64(..keys);
            let (key, seen) = (space.key(index), &mut seen[index as usize]);
            if random.u64(..WRITE_ONE_IN) == 0 {
                (*seen, self.writes) = (*seen + 1, self.writes + 1);
                return node.write(&key);
            }
            let count = node.read(&key)?;
            ensure!(count >= *seen, "record {index} went back from write {seen} to {count}");
            *seen = count;
            Ok(())
        })?;
        meter.finish()
    }

    fn create(&mut self) -> Result<Figures> {
        let space = self.space(self.me);
        let (node, mut meter) = (&mut self.nodes[0], Meter::start(self.job.limit)?);
        meter.run::<1>(|op| node.create(&space.key(op)))?;
        meter.finish()
    }

    fn pipeline(&mut self) -> Result<Figures> {
        let (space, limit) = (self.space(self.me), self.job.limit);
        let most = if let Limit::Count(most) = limit { most } else { u64::MAX };
        let (node, mut meter) = (&mut self.nodes[0], Meter::start(limit)?);
        let (mut began, mut free) = ([Instant::now(); DEPTH], Vec::from_iter(0..DEPTH));
        let mut next = 0;
        loop {
            while !meter.is_over()
                && next < most
                && let Some(slot) = free.pop()
            {
                began[slot] = Instant::now();
                node.submit(slot as u64, &space.key(next))?;
                next += 1;
            }
            if free.len() == DEPTH {
                return meter.finish();
            }
            let slot = node.complete()? as usize;
            meter.note(began[slot]);
            free.push(slot);
        }
    }

    /// An open file and its locks have a record each, as they do in Samba.
    fn netbench(&mut self) -> Result<Figures> {
        let (me, mut space) = (self.me, self.pass(0));
        let (steps, node) = (&self.trace.steps, &mut self.nodes[0]);
        let mut play = |space: Space, step: &Step| {
            let key = space.key(u64::from(step.file) << 1 | u64::from(step.range.is_some()));
            change(node, &key, &piece(me, step.range.unwrap_or(step.handle).into()), step.takes)
        };
        let (mut meter, mut at) = (Meter::start(self.job.limit)?, 0);
        meter.run::<SPARSE>(|_| {
            if at == steps.len() {
                (space.1, at) = (space.1 + 1, 0);
            }
            at += 1;
            play(space, &steps[at - 1])
        })?;
        let figures = meter.finish()?;
        self.trace.releases_after(at).try_for_each(|step| play(space, step))?;
        Ok(figures)
    }

    fn ring(&mut self) -> Result<Figures> {
        let (space, keys, count) = (self.space(0), self.job.keys, self.nodes.len() as u64);
        let mut step = |op: u64| {
            let (node, lap) = (op % count, op / count);
            let key = space.key(lap / 2 % keys);
            change(&mut self.nodes[node as usize], &key, &piece(node, 0), lap.is_multiple_of(2))
        };
        let mut meter = Meter::start(self.job.limit)?;
        let ops = meter.run::<1>(&mut step)?;
        let figures = meter.finish()?;
        (ops..ops.next_multiple_of(2 * count)).try_for_each(step)?;
        Ok(figures)
    }

    fn shifting(&mut self) -> Result<Figures> {
        let (me, clients, nonce) = (self.me, self.job.clients() as u64, self.job.nonce);
        self.pairs(|| {
            // All clients read the same clock, and so shift together.
            let now = ClockId::CLOCK_MONOTONIC_COARSE.now();
            let ns = now.map_or(0, |now| now.tv_sec() * 1_000_000_000 + now.tv_nsec());
            Space(nonce, (me + (ns / SHIFT_NS) as u64) % clients)
        })
    }

    /// Appends to a key at random and removes again, over and over.
    fn pairs(&mut self, space: impl Fn() -> Space) -> Result<Figures> {
        let (keys, mut random, piece) = (self.job.keys, self.random(), piece(self.me, 0));
        let (node, mut key) = (&mut self.nodes[0], Key::default());
        let mut step = |op: u64| {
            if op.is_multiple_of(2) {
                key = space().key(random.u64(..keys));
            }
            change(node, &key, &piece, op.is_multiple_of(2))
        };
        let mut meter = Meter::start(self.job.limit)?;
        let ops = meter.run::<1>(&mut step)?;
        let figures = meter.finish()?;
        (ops..ops.next_multiple_of(2)).try_for_each(step)?;
        Ok(figures)
    }
}
