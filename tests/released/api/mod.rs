//! Every public item of release 04d489b, with its fields, variants, traits and signatures.
//!
//! These files were derived from that release's rustdoc output. They only have to compile. If one
//! does not, a change has broken the released API: restore the item, and leave the list as it is.

#![allow(dead_code, unused_imports, clippy::type_complexity)]

mod ctdbd_admin;
mod ctdbd_cluster;
mod ctdbd_config;
mod ctdbd_core;
mod ctdbd_daemon;
mod ctdbd_inquiry;
mod ctdbd_link;
mod ctdbd_persistent;
mod ctdbd_persistent_admin;
mod ctdbd_persistent_disk;
mod ctdbd_persistent_format;
mod ctdbd_persistent_report;
mod ctdbd_program;
mod ctdbd_storage;
mod ctdbd_tool;
mod ctdbd_tool_bench;
mod ctdbd_tool_output;
mod libctdb;
mod ltdb;
mod ltdb_condition;
mod ltdb_persistent;
mod ltdb_persistent_stored;
mod ltdb_shared;
mod protocol;
mod protocol_limits;
mod protocol_message;
mod protocol_persistent;
mod protocol_text;
mod protocol_vnnmap;
mod protocol_wire;
