//! A session: the keys from one handshake, which seal (encrypt and authenticate) datagrams.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use crate::envelope::Envelope;

/// The length of an AES-GCM authentication tag.
pub(crate) const TAG: usize = 16;
/// Once a session has sealed this many datagrams, a new handshake starts.
pub(crate) const REKEY_AFTER: u64 = 1 << 22;
/// A session seals at most this many. With the largest datagrams that is 2^36 blocks, where an
/// attacker's advantage is still below 2^-55.
const EXHAUSTED_AFTER: u64 = 1 << 24;

pub(crate) struct Session {
    /// Our id for the session. Ids grow, so they also order the starts of our handshakes.
    pub id: u64,
    /// The peer's id for the session.
    pub remote_id: u64,
    /// How many datagrams the session has sealed.
    pub sealed: u64,
    sealing: LessSafeKey,
    opening: LessSafeKey,
}

impl Session {
    pub fn new(id: u64, remote_id: u64, sealing: &[u8; 32], opening: &[u8; 32]) -> Self {
        let key = |bytes| {
            LessSafeKey::new(UnboundKey::new(&AES_256_GCM, bytes).expect("AES-256 takes 32 bytes"))
        };
        Self { id, remote_id, sealed: 0, sealing: key(sealing), opening: key(opening) }
    }

    pub fn needs_rekey(&self) -> bool {
        self.sealed >= REKEY_AFTER
    }

    pub fn is_exhausted(&self) -> bool {
        self.sealed >= EXHAUSTED_AFTER
    }

    /// Encrypts the datagram at `out[start..]` in place. No counter may be used twice.
    pub fn seal(&mut self, counter: u64, out: &mut Vec<u8>, start: usize) {
        self.sealed += 1;
        let (envelope, contents) = out[start..].split_at_mut(Envelope::LENGTH);
        let tag = self
            .sealing
            .seal_in_place_separate_tag(nonce(counter), Aad::from(envelope), contents)
            .expect("a datagram is far below AES-GCM's size limit");
        out.extend_from_slice(tag.as_ref());
    }

    /// Decrypts a datagram in place, and returns its contents if it is authentic.
    pub fn open<'a>(&self, counter: u64, datagram: &'a mut [u8]) -> Option<&'a [u8]> {
        let (envelope, sealed) = datagram.split_at_mut_checked(Envelope::LENGTH)?;
        Some(self.opening.open_in_place(nonce(counter), Aad::from(envelope), sealed).ok()?)
    }
}

/// Noise's nonce for AES-GCM.
fn nonce(counter: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}
