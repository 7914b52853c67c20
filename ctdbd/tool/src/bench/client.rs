//! What one client does in each workload. Every database under test runs these same loops.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nix::time::ClockId;

use super::meter::{Limit, Measurements, Meter, SAMPLE_EVERY};
use super::target::{Key, Piece, Target};
use super::trace::{Step, Trace};
use super::workload::{Job, Workload};

/// How many requests `pipeline` keeps in flight.
const PIPELINE_DEPTH: usize = 64;
/// `read-mostly` writes one time in this many.
const WRITE_ONE_IN: u64 = 1000;
/// `read-mostly` first reads each key this often, since one read may not get it a read copy.
const WARMING_READS: u32 = 4;
/// How long a client of `shifting` stays with one set of keys, in nanoseconds.
const SHIFT_NS: i64 = 100_000_000;
/// About how many records a check looks at, unless it needs them all.
const CHECKED_RECORDS: u64 = 1000;

pub(super) struct Client<T> {
    job: Job,
    me: u64,
    nodes: Vec<T>,
    trace: Trace,
    /// How many operations the run did.
    ops: u64,
    /// How many of those operations overwrote a value.
    pub(super) writes: u64,
}

/// A set of keys, named by the job's nonce and a number. An index picks one key of the set.
#[derive(Clone, Copy)]
struct KeySet(u64, u64);

impl KeySet {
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
fn append_or_remove(node: &mut impl Target, key: &Key, piece: &Piece, append: bool) -> Result<()> {
    if append {
        node.append(key, piece).context("an append failed")
    } else {
        node.remove(key, piece).context("a remove failed")
    }
}

/// Calls `operation` up to `limit`, and times one call in `EVERY`.
#[inline(always)]
fn measure<const EVERY: u64>(
    limit: Limit,
    operation: impl FnMut(u64) -> Result<()>,
) -> Result<Measurements> {
    let mut meter = Meter::start(limit)?;
    meter.run::<EVERY>(operation)?;
    meter.finish()
}

/// Indexes that are spread evenly below `count`.
fn sample(count: u64) -> impl Iterator<Item = u64> {
    (0..count).step_by(count.div_ceil(CHECKED_RECORDS).max(1) as usize)
}

impl<T: Target> Client<T> {
    /// Connects, and makes the records that the workload starts from.
    pub(super) fn prepare(job: Job, me: usize) -> Result<Self> {
        ensure!(me < job.clients() && !job.addresses.is_empty(), "the job has no client {me}");
        ensure!(job.keys > 0, "a job needs at least one key");
        let mine = if job.workload == Workload::Ring { 0..job.addresses.len() } else { me..me + 1 };
        let nodes = job.addresses[mine].iter().map(|address| T::connect(address, job.workload));
        let nodes = nodes.collect::<Result<_>>()?;
        let trace = (job.workload == Workload::Netbench).then(|| Trace::load(&job.trace));
        let trace = trace.transpose()?.unwrap_or_default();
        let mut client = Self { job, me: me as u64, nodes, trace, ops: 0, writes: 0 };

        let Job { workload, keys, pieces, .. } = client.job;
        let (me, clients) = (client.me, client.job.clients());
        let (own, shared) = (client.key_set(me), client.key_set(0));
        let (next, node) = (client.key_set((me + 1) % clients as u64), &mut client.nodes[0]);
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

    /// Gets the read copies that a long run would have. Every client must have prepared.
    pub(super) fn warm_up(&mut self) -> Result<()> {
        let shared = self.key_set(0);
        let keys = if self.job.workload == Workload::ReadMostly { self.job.keys } else { 0 };
        let mut reads = (0..WARMING_READS).flat_map(|_| 0..keys);
        reads.try_for_each(|index| self.nodes[0].read(&shared.key(index)).map(drop))
    }

    /// Runs the timed part of the workload.
    pub(super) fn run(&mut self) -> Result<Measurements> {
        let routes =
            |nodes: &[T]| [0, 1].map(|n| nodes.iter().map(|it| it.routes()[n]).sum::<u64>());
        let before = routes(&self.nodes);
        let (own, shared) = (self.key_set(self.me), self.key_set(0));
        let mut measured = match self.job.workload {
            Workload::LocalRead => self.local_read(),
            Workload::LocalWrite => self.local_write(),
            Workload::Netbench => self.netbench(),
            Workload::Create | Workload::Fill => self.create(),
            Workload::Pipeline => self.pipeline(),
            Workload::Ring => self.ring(),
            Workload::ReadMostly => self.read_mostly(),
            Workload::Spread | Workload::Hot => self.append_remove_pairs(|| shared),
            Workload::Private | Workload::Pieces => self.append_remove_pairs(|| own),
            Workload::Shifting => self.shifting(),
        }?;
        let after = routes(&self.nodes);
        measured.routes = [0, 1].map(|n| after[n].saturating_sub(before[n]));
        self.ops = measured.ops;
        Ok(measured)
    }

    /// Checks the records once every client is done. `all_writes` is the sum of their `writes`.
    pub(super) fn check(&mut self, all_writes: u64) -> Result<()> {
        let (own, shared, keys) = (self.key_set(self.me), self.key_set(0), self.job.keys);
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
                self.check_pieces(self.pass_keys(last_pass), 2 * self.trace.paths.len() as u64, 0)
            }
            Workload::Ring | Workload::Spread | Workload::Hot => self.check_pieces(shared, keys, 0),
            Workload::Private | Workload::Shifting => self.check_pieces(own, keys, 0),
            Workload::Pieces => {
                self.check_pieces(own, 1, self.job.pieces.saturating_sub(1) as usize)
            }
        }
    }

    fn check_writes(&mut self, key_set: KeySet, writes: u64) -> Result<()> {
        let mut counts = (0..self.job.keys).map(|index| self.nodes[0].read(&key_set.key(index)));
        let found = counts.try_fold(0u64, |sum, count| count.map(|it| sum.saturating_add(it)))?;
        let made = self.job.keys.saturating_add(writes);
        ensure!(found == made, "the records show {found} writes, though {made} were made");
        Ok(())
    }

    fn check_pieces(&mut self, key_set: KeySet, keys: u64, expected: usize) -> Result<()> {
        sample(keys).try_for_each(|index| {
            let found = self.nodes[0].pieces(&key_set.key(index))?;
            ensure!(found == expected, "record {index} has {found} pieces, not {expected}");
            Ok(())
        })
    }

    fn key_set(&self, client: u64) -> KeySet {
        KeySet(self.job.nonce, client)
    }

    /// The keys of one pass of `netbench` over its trace.
    fn pass_keys(&self, number: u64) -> KeySet {
        self.key_set(self.me << 32 | number)
    }

    fn random(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.me)
    }

    fn local_read(&mut self) -> Result<Measurements> {
        let (key_set, keys, mut random) = (self.key_set(self.me), self.job.keys, self.random());
        let node = &mut self.nodes[0];
        measure::<SAMPLE_EVERY>(self.job.limit, |_| {
            let count = node.read(&key_set.key(random.u64(..keys)))?;
            ensure!(count == 1, "a record that was written once shows {count} writes");
            Ok(())
        })
    }

    fn local_write(&mut self) -> Result<Measurements> {
        let (key_set, keys, mut random) = (self.key_set(self.me), self.job.keys, self.random());
        let node = &mut self.nodes[0];
        let write = |_| node.write(&key_set.key(random.u64(..keys)));
        measure::<SAMPLE_EVERY>(self.job.limit, write).inspect(|it| self.writes = it.ops)
    }

    fn read_mostly(&mut self) -> Result<Measurements> {
        let (key_set, keys, mut random) = (self.key_set(0), self.job.keys, self.random());
        let mut seen = vec![1; keys as usize];
        let node = &mut self.nodes[0];
        measure::<SAMPLE_EVERY>(self.job.limit, |_| {
            let index = random.u64(..keys);
            let (key, seen) = (key_set.key(index), &mut seen[index as usize]);
            if random.u64(..WRITE_ONE_IN) == 0 {
                (*seen, self.writes) = (u64::saturating_add(*seen, 1), self.writes + 1);
                return node.write(&key);
            }
            let count = node.read(&key)?;
            ensure!(count >= *seen, "record {index} went back from write {seen} to {count}");
            *seen = count;
            Ok(())
        })
    }

    fn create(&mut self) -> Result<Measurements> {
        let (key_set, node) = (self.key_set(self.me), &mut self.nodes[0]);
        measure::<1>(self.job.limit, |op| node.create(&key_set.key(op)))
    }

    fn pipeline(&mut self) -> Result<Measurements> {
        let (key_set, limit) = (self.key_set(self.me), self.job.limit);
        let most = if let Limit::Count(most) = limit { most } else { u64::MAX };
        let (node, mut meter) = (&mut self.nodes[0], Meter::start(limit)?);
        let (mut began, mut free) =
            ([Instant::now(); PIPELINE_DEPTH], Vec::from_iter(0..PIPELINE_DEPTH));
        let mut next = 0;
        loop {
            while !meter.is_over()
                && next < most
                && let Some(slot) = free.pop()
            {
                began[slot] = Instant::now();
                node.submit(slot as u64, &key_set.key(next))?;
                next += 1;
            }
            if free.len() == PIPELINE_DEPTH {
                return meter.finish();
            }
            let slot = node.complete()? as usize;
            meter.record(began[slot]);
            free.push(slot);
        }
    }

    /// An open file and its locks have a record each, as they do in Samba.
    fn netbench(&mut self) -> Result<Measurements> {
        let (me, mut key_set) = (self.me, self.pass_keys(0));
        let (steps, node) = (&self.trace.steps, &mut self.nodes[0]);
        let mut play = |key_set: KeySet, step: &Step| {
            let key = key_set.key(u64::from(step.file) << 1 | u64::from(step.range.is_some()));
            let piece = piece(me, step.range.unwrap_or(step.handle).into());
            append_or_remove(node, &key, &piece, step.takes)
        };
        let mut at = 0;
        let measured = measure::<SAMPLE_EVERY>(self.job.limit, |_| {
            if at == steps.len() {
                (key_set.1, at) = (key_set.1 + 1, 0);
            }
            at += 1;
            play(key_set, &steps[at - 1])
        })?;
        self.trace.releases_after(at).try_for_each(|step| play(key_set, step))?;
        Ok(measured)
    }

    fn ring(&mut self) -> Result<Measurements> {
        let (key_set, keys, count) = (self.key_set(0), self.job.keys, self.nodes.len() as u64);
        let mut step = |op: u64| {
            let (node, lap) = (op % count, op / count);
            let (key, piece) = (key_set.key(lap / 2 % keys), piece(node, 0));
            append_or_remove(&mut self.nodes[node as usize], &key, &piece, lap.is_multiple_of(2))
        };
        let measured = measure::<1>(self.job.limit, &mut step)?;
        (measured.ops..measured.ops.next_multiple_of(2 * count)).try_for_each(step)?;
        Ok(measured)
    }

    fn shifting(&mut self) -> Result<Measurements> {
        let (me, clients, nonce) = (self.me, self.job.clients() as u64, self.job.nonce);
        self.append_remove_pairs(|| {
            // All clients read the same clock, and so shift together.
            let now = ClockId::CLOCK_MONOTONIC_COARSE.now();
            let ns = now.map_or(0, |now| now.tv_sec() * 1_000_000_000 + now.tv_nsec());
            KeySet(nonce, (me + (ns / SHIFT_NS) as u64) % clients)
        })
    }

    /// Repeatedly appends a piece to a random key of `key_set()`, and removes it again.
    fn append_remove_pairs(&mut self, key_set: impl Fn() -> KeySet) -> Result<Measurements> {
        let (keys, mut random, piece) = (self.job.keys, self.random(), piece(self.me, 0));
        let (node, mut key) = (&mut self.nodes[0], Key::default());
        let mut step = |op: u64| {
            if op.is_multiple_of(2) {
                key = key_set().key(random.u64(..keys));
            }
            append_or_remove(node, &key, &piece, op.is_multiple_of(2))
        };
        let measured = measure::<1>(self.job.limit, &mut step)?;
        (measured.ops..measured.ops.next_multiple_of(2)).try_for_each(step)?;
        Ok(measured)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::target::{CtdbTarget, VALUE_LEN, count_write};

    #[test]
    fn a_job_without_this_client_or_without_keys_is_refused() {
        let job = |workload, nodes| Job::new(workload, Limit::Count(1), vec!["".into(); nodes]);
        for (job, me, why) in [
            (job(Workload::Hot, 1), 1, "no client 1"),
            (job(Workload::Ring, 0), 0, "no client 0"),
            (Job { keys: 0, ..job(Workload::Hot, 1) }, 0, "at least one key"),
        ] {
            let error = Client::<CtdbTarget>::prepare(job, me).err().unwrap();
            assert!(error.to_string().contains(why), "{error}");
        }
    }

    #[test]
    fn a_stored_count_at_its_limit_wraps() {
        let mut value = [0xff; VALUE_LEN];
        count_write(&mut value);
        assert_eq!(value[..8], [0; 8]);
    }
}
