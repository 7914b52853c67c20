//! Samba on the cluster.

#[path = "../ltdb/tests/shared/tdb/libtdb.rs"]
mod libtdb;
#[path = "src/prerequisite.rs"]
mod prerequisite;

mod samba {
    mod client;
    mod controls;
    mod faults;
    mod messages;
    mod persistent;
    mod process;
    mod records;
    mod smbd;
    mod traversal;
}
