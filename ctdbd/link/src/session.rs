//! The keys that one handshake yields.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::envelope::Envelope;

/// The length of an AES-GCM authentication tag.
pub(super) const TAG: usize = 16;
/// After sealing this many datagrams, a session asks for its successor.
pub(super) const WORN_AFTER: u64 = 1 << 22;
/// A session seals no more than this. With the largest datagrams that is 2^36 blocks, where an
/// attacker's advantage is still below 2^-55.
const SPENT_AFTER: u64 = 1 << 24;

pub(super) struct Session {
    /// Our name for the session. Ids grow, so it also tells when our side of the handshake began.
    pub id: u64,
    /// The peer's name for it.
    pub remote_id: u64,
    /// How many datagrams it has sealed.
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

    pub fn is_worn(&self) -> bool {
        self.sealed >= WORN_AFTER
    }

    pub fn is_spent(&self) -> bool {
        self.sealed >= SPENT_AFTER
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
