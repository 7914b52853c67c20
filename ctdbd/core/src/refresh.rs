//! Brings large shadow copies up to date, so that space follows the live data.
//!
//! Nobody tells a node that another has replaced a record, so its shadow copy could keep a large
//! value that is long dead. The copy cannot simply go, since a rollback must not pass a store that
//! this node's client saw succeed. So the node asks now and then whether the record has changed,
//! and keeps the newer value in place of the old one, unless it is larger.

use std::time::Duration;

use ctdb_protocol::Time;
use ltdb::{Flags, Store};

use crate::context::Context;
use crate::origin::Origin;
use crate::scan::{Resume, Scan};

/// A shadow copy with a value below this size is not worth a request.
const LARGE: usize = 1024;
/// What one request counts as in its slice. Any answer may be the largest record, so a slice has
/// only a few.
const REQUEST_BYTES: usize = 16 << 10;
/// The pause after a pass grows with its records, its requests and their answers. That bounds its
/// share of the CPU to about a thousandth, and its traffic to about 30 MB/s on average.
const PAUSE_PER_RECORD: Duration = Duration::from_micros(100);
const PAUSE_PER_REQUEST: Duration = Duration::from_millis(1);
const PAUSE_PER_KIB: Duration = Duration::from_micros(30);

#[derive(Default)]
pub struct Refresh {
    scan: Scan,
    next_pass: Time,
    /// The pause that this pass has earned so far.
    pause: Duration,
}

impl Refresh {
    pub fn work<S: Store>(&mut self, cx: &mut Context<S>, origin: &mut Origin) -> Resume {
        let (now, me) = (cx.now, cx.cluster.vnn());
        if now < self.next_pass || cx.cluster.view.span.count == 1 {
            return Resume::Later;
        }
        // One slice is asked about at a time, which bounds the answers that are on their way.
        if origin.refreshes() > 0 {
            return Resume::Soon;
        }
        self.pause += PAUSE_PER_KIB * (std::mem::take(&mut origin.refreshed_bytes) >> 10) as u32;
        let entered = self.scan.step(cx.store, now, cx.settings.slice, |key, record| {
            self.pause += PAUSE_PER_RECORD;
            let (header, size) = (record.header, record.value.map_or(0, <[u8]>::len));
            if size < LARGE || header.dmaster == me || header.flags.has(Flags::READ_COPY) {
                return 0;
            }
            self.pause += PAUSE_PER_REQUEST;
            origin.refresh(key.into(), header.rsn, now);
            REQUEST_BYTES
        });
        if !self.scan.is_over(cx.store) {
            return if entered { Resume::Now } else { Resume::Soon };
        }
        *self =
            Self { next_pass: now + self.pause.max(cx.settings.collect * 2), ..Self::default() };
        Resume::Later
    }
}
