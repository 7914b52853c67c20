//! Host names, looked up off the event loop, and again now and then.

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

pub struct Names {
    known: BTreeMap<String, Name>,
    resolver: Worker<String, (String, io::Result<Vec<IpAddr>>)>,
    failures: Throttle,
}

#[derive(Default)]
struct Name {
    /// The last good answer, which outlives a failure of the resolver.
    addresses: Vec<IpAddr>,
    due: Time,
}

impl Names {
    pub fn new(waker: Arc<Waker>) -> io::Result<Self> {
        let resolver = Worker::spawn("resolver", waker, |host: String| {
            let found = look_up(&host);
            (host, found)
        })?;
        Ok(Self { known: BTreeMap::new(), resolver, failures: Throttle::default() })
    }

    /// Says which addresses matter from now on.
    pub fn want<'a>(&mut self, addresses: impl Iterator<Item = &'a Address>) {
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

    /// Takes the resolver's answer, asks it the next question, and says whether anything changed.
    pub fn poll(&mut self, now: Time) -> bool {
        let mut changed = false;
        if let Some((host, found)) = self.resolver.poll()
            && let Some(name) = self.known.get_mut(&host)
        {
            name.due = now + if found.is_ok() { REFRESH } else { RETRY };
            match found {
                Ok(found) => (changed, name.addresses) = (name.addresses != found, found),
                Err(error) => self.failures.warn(
                    now,
                    format_args!("cannot resolve {host}: {error}; check the name in the VNN map"),
                ),
            }
        }
        if self.resolver.outstanding() == 0
            && let Some((host, name)) = self.known.iter().min_by_key(|(_, name)| name.due)
            && name.due <= now
        {
            self.resolver.submit(host.clone());
        }
        changed
    }
}
