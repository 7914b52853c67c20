//! The connections between mirrors and their peers. Each hands the replica's thread one request at
//! a time.

use std::io::{self, ErrorKind};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ctdb_link::ClusterKey;
use ctdb_platform::config::Config;
use ctdb_platform::files;
use ctdb_protocol::limits::MAX_MESSAGE;
use ctdb_replica::Event;

use super::channel::{self, Channel, IO_TIMEOUT};
use super::job::{Job, MirrorAnswer};
use super::thread::MirrorRequest;

const PROLOGUE: &[u8] = b"CTDB mirror 1";
/// The largest request, in bytes.
const MAX_PULL: usize = 4096;
/// How long a mirror may have nothing to ask.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// Listens for mirrors if the configuration says so. If this node is a mirror itself, this returns
/// the queue of the thread that asks its peers. The mirror key is added to `own_keys`, which has the
/// cluster key.
pub fn start(
    config: &Config,
    own_keys: &mut Vec<ClusterKey>,
    jobs: &Sender<Job>,
) -> Result<Option<Sender<MirrorRequest>>> {
    let peers = &config.mirror_peers;
    if peers.is_empty() && config.mirror_listen.is_none() {
        return Ok(None);
    }
    ensure!(config.persistent_dir.is_some(), "mirroring needs a `persistent_dir`; set one");
    let path = config.mirror_key_file.as_ref();
    let key = files::read_key(path.context("mirroring needs a `mirror_key_file`; set one")?)?;
    ensure!(
        own_keys.iter().all(|own| own.bytes() != key.bytes()),
        "`mirror_key_file` holds the cluster's key, with which a mirror could join the cluster; \
         make another with `ctdb mirror key`"
    );
    own_keys.push(key.clone());
    if let Some(address) = &config.mirror_listen {
        serve(address, key.clone(), jobs.clone())?;
    }
    Ok(if peers.is_empty() { None } else { Some(follow(peers.clone(), key, jobs.clone())?) })
}

/// Serves mirrors at `address`, for as long as the process lives.
fn serve(address: &str, key: ClusterKey, jobs: Sender<Job>) -> Result<()> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen at {address:?} (set by `mirror_listen`)"))?;
    let serve = move |stream, from| {
        let Err(error) = serve_mirror(stream, &key, &jobs);
        tracing::debug!("the mirror at {from} has gone: {error}");
    };
    let accept = move || channel::accept_all(&listener, "mirror", serve);
    thread::Builder::new().name("mirrors".into()).spawn(accept)?;
    Ok(())
}

/// Answers one mirror until its connection fails.
fn serve_mirror(
    stream: TcpStream,
    key: &ClusterKey,
    jobs: &Sender<Job>,
) -> io::Result<std::convert::Infallible> {
    let mut channel = Channel::open(stream, key, PROLOGUE, false)?;
    // Until its first request has proved the key, the connection gets the short timeout.
    let mut timeout = IO_TIMEOUT;
    loop {
        let pull =
            channel.receiver.receive(MAX_PULL, std::mem::replace(&mut timeout, IDLE_TIMEOUT))?;
        let (answer, answered) = mpsc::sync_channel(1);
        jobs.send(Job::AnswerMirror(pull, answer)).map_err(|_| ErrorKind::BrokenPipe)?;
        channel.sender.send(&answered.recv().map_err(|_| ErrorKind::BrokenPipe)?)?;
    }
}

/// Starts the thread that sends this mirror's requests to one of `peers`, and returns its queue.
fn follow(
    peers: Vec<String>,
    key: ClusterKey,
    jobs: Sender<Job>,
) -> io::Result<Sender<MirrorRequest>> {
    let (pulls, inbox) = mpsc::channel::<MirrorRequest>();
    thread::Builder::new().name("peers".into()).spawn(move || {
        let (mut turn, mut channel) = (0, None);
        for (pull, next_peer) in inbox {
            if next_peer && peers.len() > 1 {
                (turn, channel) = ((turn + 1) % peers.len(), None);
            }
            let peer = &peers[turn];
            let exchange = |mut open: Channel| {
                open.sender.send(&pull)?;
                let reply: MirrorAnswer = open.receiver.receive(MAX_MESSAGE, IO_TIMEOUT)?;
                Ok((open, reply))
            };
            let mut checksum = None;
            let answer =
                match channel.take().map_or_else(|| dial(peer, &key), Ok).and_then(exchange) {
                    Ok((open, (reply, added))) => {
                        (channel, checksum) = (Some(open), added.0);
                        Ok((peer.clone(), reply))
                    }
                    Err(error) => Err(format!("{peer}: {error}")),
                };
            jobs.send(Job::Event(Event::Fed(answer), 0)).ok();
            checksum.map(|checksum| jobs.send(Job::Compare(checksum)).is_ok());
        }
    })?;
    Ok(pulls)
}

fn dial(peer: &str, key: &ClusterKey) -> io::Result<Channel> {
    Channel::open(channel::connect(peer)?, key, PROLOGUE, true).map_err(|error| {
        io::Error::other(format!("no handshake ({error}); check that both have one mirror key"))
    })
}
