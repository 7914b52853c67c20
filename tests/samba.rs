//! Samba on the cluster.

mod samba {
    mod persistent;
    mod smbd;
}
