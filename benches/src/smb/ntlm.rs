//! The client's two messages of an NTLMv2 login, as MS-NLMP lays them out.

use anyhow::{Context, Result};
use bytes::BufMut;
use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;

const SIGNATURE: &[u8] = b"NTLMSSP\0";
/// Unicode, a request for the target's name, NTLM, and extended session security.
const FLAGS: u32 = 0x1 | 0x4 | 0x200 | 0x8_0000;

/// A user, and the NT hash of its password.
#[derive(Clone)]
pub struct Account {
    pub user: String,
    pub hash: Vec<u8>,
}

pub fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

pub fn negotiate() -> Vec<u8> {
    [SIGNATURE, &1u32.to_le_bytes(), &FLAGS.to_le_bytes(), &[0; 16]].concat()
}

/// The answer to the server's `challenge` message.
pub fn authenticate(account: &Account, challenge: &[u8]) -> Result<Vec<u8>> {
    let number =
        |at| challenge.get(at..at + 2).map(|it| usize::from(it[0]) | usize::from(it[1]) << 8);
    let target_info = number(44).zip(number(40)).and_then(|(at, len)| challenge.get(at..at + len));
    let target_info = target_info.context("the server's NTLM challenge is cut short")?;

    // The version, a time of zero, the client's own challenge, and what the server said of itself.
    let nonce = fastrand::u64(..).to_le_bytes();
    let proof_of = [&[1, 1][..], &[0; 14], &nonce, &[0; 4], target_info].concat();
    let key = hmac_md5(&account.hash, &[&utf16(&account.user.to_uppercase())]);
    let response = [hmac_md5(&key, &[&challenge[24..32], &proof_of]), proof_of].concat();

    // The LM response, the NT response, the domain, the user, the workstation and the session key.
    let fields: [&[u8]; 6] = [&[0; 24], &response, &[], &utf16(&account.user), &[], &[]];
    let (mut message, mut offset) = ([SIGNATURE, &3u32.to_le_bytes()].concat(), 64);
    for field in fields {
        (0..2).for_each(|_| message.put_u16_le(field.len() as u16));
        message.put_u32_le(offset);
        offset += field.len() as u32;
    }
    message.put_u32_le(FLAGS);
    Ok([message, fields.concat()].concat())
}

fn hmac_md5(key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    let mut mac = Hmac::<Md5>::new_from_slice(key).expect("HMAC takes a key of any length");
    parts.iter().for_each(|part| mac.update(part));
    mac.finalize().into_bytes().to_vec()
}
