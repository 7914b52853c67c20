//! A long line between two sites: a TCP relay on loopback, which delays and counts what it carries.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

/// The most reads that are under way in one direction.
const MAX_IN_FLIGHT: usize = 1024;

/// It takes connections until it is dropped.
pub struct Relay {
    pub address: String,
    /// The bytes that have gone either way.
    carried: Arc<AtomicU64>,
}

impl Relay {
    /// Passes each connection on to `target`, with a `delay` in each direction.
    pub fn start(target: String, delay: Duration) -> io::Result<Self> {
        let (listener, carried) = (TcpListener::bind("127.0.0.1:0")?, Arc::new(AtomicU64::new(0)));
        let (address, counter) = (listener.local_addr()?.to_string(), Arc::downgrade(&carried));
        thread::spawn(move || {
            while let (Ok((caller, _)), Some(counter)) = (listener.accept(), counter.upgrade()) {
                let Ok(callee) = TcpStream::connect(&target) else { continue };
                let (caller, callee) = (Arc::new(caller), Arc::new(callee));
                carry(caller.clone(), callee.clone(), delay, Arc::downgrade(&counter));
                carry(callee, caller, delay, Arc::downgrade(&counter));
            }
        });
        Ok(Self { address, carried })
    }

    pub fn bytes(&self) -> u64 {
        self.carried.load(Relaxed)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        // The listener's thread ends at the first call after the counter has gone.
        self.carried = Arc::default();
        TcpStream::connect(&self.address).ok();
    }
}

fn carry(
    from: Arc<TcpStream>,
    to: Arc<TcpStream>,
    delay: Duration,
    counter: std::sync::Weak<AtomicU64>,
) {
    let (line, far_end) = mpsc::sync_channel::<(Instant, Vec<u8>)>(MAX_IN_FLIGHT);
    to.set_nodelay(true).ok();
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let (Ok(len @ 1..), Some(counter)) = ((&*from).read(&mut buffer), counter.upgrade())
            && line.send((Instant::now() + delay, buffer[..len].into())).is_ok()
        {
            counter.fetch_add(len as u64, Relaxed);
        }
    });
    thread::spawn(move || {
        let sent = far_end.iter().try_for_each(|(due, bytes)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            (&*to).write_all(&bytes)
        });
        to.shutdown(if sent.is_ok() { Shutdown::Write } else { Shutdown::Both }).ok();
    });
}
