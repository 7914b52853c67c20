//! Share modes and byte-range locks get the answers that smbd gave, with each handle on its own node.

use ctdb_tests::{Shell, TestCluster, cluster, ctdb};

fn rows<const N: usize>(table: &str) -> Vec<[&str; N]> {
    table.lines().skip(1).map(|row| Vec::from_iter(row.split('\t')).try_into().unwrap()).collect()
}

fn shells(cluster: &TestCluster) -> [Shell; 3] {
    std::array::from_fn(|node| Shell::start(ctdb!(), cluster.socket(node)))
}

#[test]
fn share_modes_match_smbd() {
    let cluster = cluster!(3);
    let (mut shells, rows) = (shells(&cluster), rows(include_str!("cases/share-modes.tsv")));
    assert_eq!(rows.len(), 4096);
    for (n, row @ [held_access, held_share, access, share, result]) in rows.iter().enumerate() {
        let held = format!("open smb file{n} 1 {held_access} {held_share}");
        assert_eq!(shells[n % 3].ask(&held), "ok", "{row:?}");
        let new = format!("open smb file{n} 1 {access} {share}");
        assert_eq!(shells[(n + 1) % 3].ask_first_word(&new), *result, "{row:?}");
    }
}

#[test]
fn byte_range_locks_match_smbd() {
    let cluster = cluster!(3);
    let (mut shells, rows) = (shells(&cluster), rows(include_str!("cases/byte-ranges.tsv")));
    assert_eq!(rows.len(), 2000);
    for row @ [case, node, op, offset, length, result] in rows {
        // Every node calls its handle 1, so only the client tells them apart.
        let command = match op {
            "unlock" => format!("unlock smb file{case} 1 {offset} {length}"),
            kind => format!("lock smb file{case} 1 {kind} {offset} {length}"),
        };
        assert_eq!(
            shells[node.parse::<usize>().unwrap()].ask_first_word(&command),
            result,
            "{row:?}"
        );
    }
}
