//! The hashes that place records: their fixed values, and how evenly they spread.

use std::collections::HashSet;

use ctdb_protocol::{DbId, KeyHash};

const KEYS: u64 = 100_000;
const SHARDS: usize = 16;

/// Makes the nth of many similar keys.
type KeyPattern = fn(u64) -> Vec<u8>;

const PATTERNS: [(&str, KeyPattern); 7] = [
    ("counted text", |n| format!("key{n}").into()),
    ("padded text", |n| format!("file-{n:06}").into()),
    ("paths", |n| format!("/share/dir/file{n}.txt").into()),
    ("big-endian numbers", |n| n.to_be_bytes().into()),
    ("page offsets", |n| (n << 12).to_le_bytes().into()),
    ("device and inode", |n| [0xfd01, n, 0].map(u64::to_le_bytes).concat()),
    ("mixed byte orders", |n| [(n % 256).to_be_bytes(), (n / 256).to_le_bytes()].concat()),
];

#[test]
fn database_ids_never_change() {
    for (name, id) in [
        ("a", 0x5dbb_ff6b_1a82_95b9),
        ("locking.tdb", 0x4a16_2439_8eb1_cd9f),
        ("brlock.tdb", 0xf4f7_ca12_872f_4772),
        ("café", 0x8220_46ee_8191_86c3),
    ] {
        assert_eq!(DbId::of(name), DbId(id), "{name}");
    }
}

#[test]
fn key_hashes_and_lmasters_never_change() {
    for (key, hash, lmaster_of_five) in [
        ("", 0x23c9_fe41_ff8a_7abd, 0),
        ("\0", 0xfceb_b1d7_0239_1b63, 4),
        ("key", 0x64f2_81d9_6eeb_6f73, 1),
        ("8 bytes.", 0x3134_cb98_c413_461a, 0),
        ("nine byte", 0x455e_15e8_de6e_436f, 1),
        ("/share/café/report.txt", 0x6724_84b1_af49_17e2, 2),
    ] {
        let found = KeyHash::of(DbId::of("locking.tdb"), key.as_bytes());
        assert_eq!((found, found.lmaster(5)), (KeyHash(hash), lmaster_of_five), "{key:?}");
    }
}

#[test]
fn similar_names_get_different_ids() {
    let ids: HashSet<_> = (0..KEYS).map(|n| DbId::of(&format!("db-{n:06}.tdb"))).collect();
    assert_eq!(ids.len() as u64, KEYS);
}

#[test]
fn similar_keys_get_different_hashes() {
    for (pattern, key) in PATTERNS {
        let hashes: HashSet<_> = (0..KEYS).map(|n| KeyHash::of(DbId(1), &key(n))).collect();
        assert_eq!(hashes.len() as u64, KEYS, "{pattern}");
    }
}

/// Counting each node's shards separately also shows that the two choices are independent.
#[test]
fn similar_keys_spread_evenly_over_nodes_and_over_the_shards_of_each() {
    let db = DbId::of("locking.tdb");
    for (pattern, key) in PATTERNS {
        let hashes: Vec<_> = (0..KEYS).map(|n| KeyHash::of(db, &key(n))).collect();
        for nodes in [1, 2, 3, 4, 8] {
            let mut counts = vec![[0; SHARDS]; nodes as usize];
            for hash in &hashes {
                counts[hash.lmaster(nodes) as usize][hash.0 as usize % SHARDS] += 1;
            }
            let per_node: Vec<_> = counts.iter().map(|shards| shards.iter().sum()).collect();
            assert!(is_even(&per_node), "{pattern}: {per_node:?}");
            assert!(is_even(counts.as_flattened()), "{pattern}: {counts:?}");
        }
    }
}

/// Whether each count is within five standard deviations of its fair share.
fn is_even(counts: &[u32]) -> bool {
    let fair = KEYS as f64 / counts.len() as f64;
    counts.iter().all(|&count| (f64::from(count) - fair).abs() < 5.0 * fair.sqrt())
}
