//! What each SMB client does. It waits for every answer before it asks again.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::Barrier;
use std::thread;

use anyhow::Result;
use ctdb_tool::bench::{Limit, Measurements, Meter};

use super::client::{Client, Open};
use super::servers::Servers;
use crate::plan::NODES;

/// How many files the shared directory has. smbd reads a whole directory before it creates a file,
/// so new files come in directories of this size too.
const FILES: u64 = 100;

/// One operation, which is given its number.
type Operation<'a> = Box<dyn FnMut(u64) -> Result<()> + Send + 'a>;

/// A workload's name, and how a client prepares for it.
pub struct Workload(pub &'static str, fn(Seat<'_>) -> Result<Operation<'_>>);

/// One client's part in a run.
struct Seat<'a> {
    servers: &'a Servers,
    node: usize,
    client: Client,
    /// The directory of this run.
    top: &'static str,
}

pub const WORKLOADS: [Workload; 9] = [
    Workload("open_own", |seat| {
        let name = format!("own{}", seat.node);
        Ok(open_and_close(seat, move |_| name.clone()))
    }),
    Workload("create", create),
    Workload("open_shared", |seat| {
        let first = seat.node as u64 * FILES / NODES as u64;
        Ok(open_and_close(seat, move |op| format!("shared/{}", (first + op) % FILES)))
    }),
    Workload("open_hot", |seat| Ok(open_and_close(seat, |_| "shared/0".into()))),
    Workload("read_hot", |Seat { mut client, top, .. }| {
        let file = client.open(&format!("{top}/shared/0"), Open::File)?;
        Ok(Box::new(move |_| client.read_first_byte(&file)))
    }),
    Workload("lock", |Seat { mut client, top, .. }| {
        let file = client.open(&format!("{top}/shared/0"), Open::File)?;
        Ok(Box::new(move |_| {
            [true, false].into_iter().try_for_each(|it| client.lock_first_byte(&file, it))
        }))
    }),
    Workload("oplock", oplock),
    Workload("listing", |Seat { mut client, top, .. }| {
        let directory = client.open(&format!("{top}/shared"), Open::Directory)?;
        Ok(Box::new(move |_| client.list(&directory)))
    }),
    Workload("connect", |Seat { servers, node, .. }| {
        Ok(Box::new(move |_| servers.connect(node).map(drop)))
    }),
];

impl Workload {
    /// Connects one client to each node.
    pub fn prepare<'a>(&self, servers: &'a Servers) -> Result<Clients<'a>> {
        let &Self(top, prepare) = self;
        let shared = servers.share().join(top).join("shared");
        fs::create_dir_all(&shared)?;
        let files = Vec::from_iter((0..FILES).map(|file| shared.join(file.to_string())));
        files.iter().try_for_each(|file| fs::write(file, "x"))?;
        for path in files.iter().chain([&servers.share().join(top), &shared]) {
            fs::set_permissions(path, Permissions::from_mode(0o777))?;
        }
        let seat = |node| prepare(Seat { servers, node, client: servers.connect(node)?, top });
        (0..NODES).map(seat).collect::<Result<_>>().map(Clients)
    }
}

/// Clients that are ready to run. Their smbd processes last until this is dropped.
pub struct Clients<'a>(Vec<Operation<'a>>);

impl Clients<'_> {
    /// Returns what the clients have measured together.
    pub fn run(&mut self, limit: Limit) -> Result<Measurements> {
        let start = Barrier::new(NODES);
        let measure = |operation: &mut Operation| {
            start.wait();
            let mut meter = Meter::start(limit)?;
            meter.run::<1>(operation)?;
            meter.finish()
        };
        let clients = thread::scope(|scope| {
            let threads = Vec::from_iter(self.0.iter_mut().map(|it| scope.spawn(|| measure(it))));
            threads
                .into_iter()
                .map(|it| it.join().expect("no client panics"))
                .collect::<Result<Vec<_>>>()
        })?;
        let mut total = Measurements::total(&clients);
        // The clients are threads, so each has measured the CPU time of all.
        total.cpu = clients[0].cpu;
        Ok(total)
    }
}

fn open_and_close<'a>(
    Seat { mut client, top, .. }: Seat,
    name: impl Fn(u64) -> String + Send + 'a,
) -> Operation<'a> {
    Box::new(move |op| touch(&mut client, &format!("{top}/{}", name(op)), Open::File))
}

fn touch(client: &mut Client, name: &str, how: Open) -> Result<()> {
    let handle = client.open(name, how)?;
    client.close(&handle)
}

fn create(Seat { mut client, top, node, .. }: Seat<'_>) -> Result<Operation<'_>> {
    Ok(Box::new(move |op| {
        let directory = format!("{top}/{node}-{}", op / FILES);
        if op.is_multiple_of(FILES) {
            touch(&mut client, &directory, Open::Directory)?;
        }
        touch(&mut client, &format!("{directory}/{op}"), Open::File)
    }))
}

/// Takes a file with a batch oplock, has the next node break that, and closes the file on both.
fn oplock(Seat { servers, node, client: mut holder, top }: Seat<'_>) -> Result<Operation<'_>> {
    let (mut rival, name) = (servers.connect(node + 1)?, format!("{top}/own{node}"));
    Ok(Box::new(move |_| {
        let held = holder.open(&name, Open::FileWithOplock)?;
        rival.begin_open(&name, Open::File)?;
        holder.await_oplock_break()?;
        holder.close(&held)?;
        let taken = rival.finish_open()?;
        rival.close(&taken)
    }))
}
