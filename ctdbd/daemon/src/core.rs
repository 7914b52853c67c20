//! The core as the daemon runs it: on the LTDB in shared memory, and with the kernel's randomness.

use ctdb_samba::files::TdbFiles;
use ltdb::shared::SharedStore;
use ring::rand::SystemRandom;

pub type Core = ctdb_core::Core<SharedStore, TdbFiles>;

/// A number from the kernel, for an incarnation or a seed.
pub fn random() -> u64 {
    let bytes = ring::rand::generate(&SystemRandom::new());
    u64::from_ne_bytes(bytes.expect("the kernel supplies random bytes").expose())
}
