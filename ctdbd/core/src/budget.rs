//! Bounds the work of one turn of the event loop, whatever the clients hold or wait for.

/// Reading or moving this many bytes of a record costs about as much as one small request.
const BYTES_PER_UNIT: usize = 2048;

/// How much more work may start before the driver has had its turn. The unit is one small request,
/// which takes about a microsecond. The core has no clock, so it counts instead.
///
/// Work that finds the budget spent is put off, and the core then asks for a timeout at once. Only
/// a timeout refills the budget, so heartbeats and sockets are served in between.
#[derive(Default)]
pub struct Budget(usize);

impl Budget {
    pub fn refill(&mut self, units: usize) {
        self.0 = units;
    }

    pub fn is_spent(&self) -> bool {
        self.0 == 0
    }

    /// Pays for one request that has gone through `bytes` of data.
    pub fn charge(&mut self, bytes: usize) {
        self.0 = self.0.saturating_sub(1 + bytes / BYTES_PER_UNIT);
    }

    /// Pays for the bytes alone, where the request itself is paid for elsewhere.
    pub fn charge_bytes(&mut self, bytes: usize) {
        self.0 = self.0.saturating_sub(bytes / BYTES_PER_UNIT);
    }
}
