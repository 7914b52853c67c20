//! Looks up the nodes' host names on a thread, and again now and then.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use ctdb_protocol::Time;
use ctdb_protocol::vnnmap::Address;
use mio::Waker;

use crate::log::Throttle;
use crate::worker::Worker;

/// How long an answer is good for.
const REFRESH: Duration = Duration::from_secs(30);
/// How long to wait after a failure.
const RETRY: Duration = Duration::from_secs(2);

pub fn look_up(host: &str) -> io::Result<Vec<IpAddr>> {
    Ok((host, 0).to_socket_addrs()?.map(|address| address.ip()).collect())
}

pub fn unresolved(host: &str, error: &io::Error) -> String {
    format!("cannot resolve {host}: {error}; check the name in the VNN map")
}

pub struct Resolver {
    known: BTreeMap<String, Name>,
    worker: Worker<String, (String, io::Result<Vec<IpAddr>>)>,
    failures: Throttle,
}

#[derive(Default)]
struct Name {
    /// The last good answer, which outlives a failure of the resolver.
    addresses: Vec<IpAddr>,
    due: Time,
    /// Why the last look-up failed, if it did.
    failure: Option<String>,
}

impl Resolver {
    pub fn new(waker: Arc<Waker>) -> io::Result<Self> {
        let worker = Worker::spawn("resolver", waker, |host: String| {
            let found = look_up(&host);
            (host, found)
        })?;
        Ok(Self { known: BTreeMap::new(), worker, failures: Throttle::default() })
    }

    /// Sets the addresses whose host names are looked up from now on.
    pub fn set_addresses<'a>(&mut self, addresses: impl Iterator<Item = &'a Address>) {
        let mut old = std::mem::take(&mut self.known);
        for Address { host, .. } in addresses.filter(|it| it.host.parse::<IpAddr>().is_err()) {
            self.known.entry(host.clone()).or_insert(old.remove(host).unwrap_or_default());
        }
    }

    /// What `address` stands for, as far as is known.
    pub fn get(&self, address: &Address) -> Vec<SocketAddr> {
        let named = self.known.get(&address.host).into_iter().flat_map(|name| &name.addresses);
        let ips = address.host.parse().into_iter().chain(named.copied());
        ips.map(|ip| SocketAddr::new(ip, address.port)).collect()
    }

    /// Why some name has no address yet, if one has none.
    pub fn trouble(&self) -> Option<&str> {
        self.known
            .values()
            .filter(|it| it.addresses.is_empty())
            .find_map(|it| it.failure.as_deref())
    }

    /// Takes the thread's answer, starts the next look-up that is due, and says whether any address
    /// has changed.
    pub fn poll(&mut self, now: Time) -> bool {
        let mut changed = false;
        if let Some((host, found)) = self.worker.poll()
            && let Some(name) = self.known.get_mut(&host)
        {
            name.due = now + if found.is_ok() { REFRESH } else { RETRY };
            name.failure = found.as_ref().err().map(|error| unresolved(&host, error));
            name.failure.iter().for_each(|why| self.failures.warn(now, format_args!("{why}")));
            if let Ok(found) = found {
                (changed, name.addresses) = (name.addresses != found, found);
            }
        }
        if self.worker.outstanding() == 0
            && let Some((host, name)) = self.known.iter().min_by_key(|(_, name)| name.due)
            && name.due <= now
        {
            self.worker.submit(host.clone());
        }
        changed
    }
}
