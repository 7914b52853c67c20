//! A fuzz target for each parser that reads what a client, a peer or a file supplies.
//!
//! `README.md` says how to run them, and how to add one.

#![forbid(unsafe_code)]

mod admin;
mod data;
mod link;
mod persistent;
mod samba;
mod sites;
mod stored;
mod text;
mod wire;

/// One parser, and what must hold for it.
pub struct Target {
    /// The name of the function in `check`.
    pub name: &'static str,
    /// Parses one input, and panics if a property fails. Returns whether the parser accepted it.
    pub check: fn(&[u8]) -> bool,
    /// Builds valid inputs, for mutations to start from.
    pub corpus: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($module:ident::{$check:ident, $corpus:ident},)*) => {
        &[$(Target {
            name: stringify!($check),
            check: $module::$check,
            corpus: $module::$corpus,
        }),*]
    };
}

/// Every target.
pub const TARGETS: &[Target] = targets! {
    wire::{message, message_corpus},
    wire::{frames, frames_corpus},
    wire::{heartbeat, heartbeat_corpus},
    link::{link_envelope, envelope_corpus},
    link::{link_contents, contents_corpus},
    persistent::{persistent_client, client_corpus},
    persistent::{persistent_peer, peer_corpus},
    data::{data_client, client_corpus},
    data::{update, update_corpus},
    samba::{samba_packet, packet_corpus},
    sites::{site_message, site_corpus},
    stored::{backup, backup_corpus},
    stored::{log, log_corpus},
    text::{vnnmap, vnnmap_corpus},
    text::{config, config_corpus},
    admin::{admin_request, request_corpus},
    admin::{admin_answer, answer_corpus},
};
