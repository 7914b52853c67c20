//! An administrator edits the map while generations are published.

use std::os::unix::fs::PermissionsExt;

use super::fixture::*;
use super::stall::stalled;

#[test]
fn comments_pending_edits_and_the_mode_outlive_a_publication() {
    let shared = SharedDir::new();
    let mut zero = shared.open(0);
    advance(&mut zero);
    shared.edit("node 2 192.0.2.3:4379", "node 4 192.0.2.5 # the new rack");
    fs::set_permissions(&shared.path, fs::Permissions::from_mode(0o660)).unwrap();
    let published = advance_with(&mut zero, |list| list.extend(nodes(&[3])));

    let snapshot = zero.read().unwrap();
    assert_eq!(snapshot.map.nodes, nodes(&[0, 1, 2, 3]));
    assert_eq!(snapshot.edited, Ok(nodes(&[0, 1, 3, 4])));
    assert_eq!(shared.file(), VnnMap { nodes: nodes(&[0, 1, 3, 4]), ..published });
    assert!(shared.text().contains("# the new rack"));
    assert_eq!(fs::metadata(&shared.path).unwrap().permissions().mode() & 0o777, 0o660);
}

#[test]
fn before_the_first_generation_the_file_is_the_map() {
    let shared = SharedDir::new();
    let mut zero = shared.open(0);
    shared.edit("node 2 192.0.2.3:4379", "");
    assert_eq!(zero.read().unwrap().map.nodes, nodes(&[0, 1]));
}

#[test]
fn an_edit_made_while_the_first_generation_is_planned_stays_pending() {
    let shared = SharedDir::new();
    let mut zero = shared.open(0);
    advance_with(&mut zero, |_| shared.edit("node 2 192.0.2.3:4379", ""));
    let Snapshot { map, edited, .. } = zero.read().unwrap();
    assert_eq!((map.nodes, edited), (nodes(&[0, 1, 2]), Ok(nodes(&[0, 1]))));
}

#[test]
fn a_half_written_file_is_left_alone_and_stops_nothing() {
    for history in 0..2 {
        let shared = SharedDir::new();
        let mut zero = shared.open(0);
        (0..history).for_each(|_| drop(advance(&mut zero)));
        shared.edit("end\n", "");
        let half = shared.text();
        let published = advance(&mut zero);
        let snapshot = shared.open(1).read().unwrap();
        assert_eq!((snapshot.map, shared.text()), (published, half));
        assert_says(snapshot.edited.unwrap_err(), &["vnnmap", "line ", "half written"]);
    }
}

#[test]
fn saving_a_file_that_was_loaded_earlier_does_not_undo_what_was_published_since() {
    let shared = SharedDir::new();
    let mut zero = shared.open(0);
    advance(&mut zero);
    let loaded = shared.text();
    advance_with(&mut zero, |list| *list = nodes(&[0, 1, 3]));
    fs::write(&shared.path, loaded.replace("end\n", "node 4 192.0.2.5\nend\n")).unwrap();
    assert_eq!(zero.read().unwrap().edited, Ok(nodes(&[0, 1, 3, 4])));
    advance(&mut zero);
    assert_eq!(shared.file().nodes, nodes(&[0, 1, 3, 4]));
}

#[test]
fn an_edit_saved_while_the_refresh_is_written_is_kept() {
    let shared = SharedDir::new();
    let mut zero = shared.open(0);
    let mut writes = 1..;
    let second_write = move |action: &str| action == "write" && writes.next() == Some(2);
    let save = || shared.edit("end\n", "node 4 192.0.2.5\nend\n");
    let (published, ()) = stalled(second_write, || advance(&mut zero), save).unwrap();
    assert_eq!(shared.file(), VnnMap { nodes: nodes(&[0, 1, 2, 4]), ..published });
}
