//! What shows that a member is dead or silent, when locks are lost and kept.

use std::os::unix::fs::PermissionsExt;

use ctdb_protocol::{Incarnation, Peer};

use super::fixture::*;
use super::stall::stalled;
use crate::storage::deaths::declare_dead;

/// The incarnation that [`successor`] makes a member.
fn peer(number: u8) -> Peer {
    Peer { node: node(number), incarnation: Incarnation(7) }
}

/// A map whose only member is node 0, with that node's daemon and node 1's.
fn cluster() -> (SharedDir, Storage, Storage, VnnMap) {
    let shared = SharedDir::new();
    let (mut zero, one) = (shared.open(0), shared.open(1));
    let map = advance(&mut zero);
    zero.survey(peer(0), NodeSet::EMPTY).unwrap();
    (shared, zero, one, map)
}

fn is_proven_dead(one: &mut Storage) -> bool {
    one.survey(peer(1), NodeSet::EMPTY).unwrap().dead.contains(node(0))
}

/// Edits what node 0's lock file says of its holder.
fn edit_holder(shared: &SharedDir, from: &str, to: &str) {
    let path = shared.generations_dir().join("node-0");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace(from, to)).unwrap();
}

/// Gives the holder a pid that is higher than any that Linux hands out.
fn end_holder(shared: &SharedDir) {
    edit_holder(shared, &format!("pid {} ", std::process::id()), "pid 5000000 ");
}

#[test]
fn a_free_lock_proves_nothing_and_this_machine_s_kernel_does() {
    let (shared, zero, mut one, _) = cluster();
    drop(zero);
    assert!(!is_proven_dead(&mut one));
    end_holder(&shared);
    assert!(is_proven_dead(&mut one));
    for (field, other) in [("boot ", "boot f"), ("namespace ", "namespace 1"), ("07 pid", "08 pid")]
    {
        edit_holder(&shared, field, other);
        assert!(!is_proven_dead(&mut one), "{field}");
        edit_holder(&shared, other, field);
    }
}

#[test]
fn a_daemon_that_stops_or_starts_a_new_incarnation_leaves_proof_until_the_next_generation() {
    let ends: [fn(&mut Storage); 2] = [
        |zero| zero.retire().unwrap(),
        |zero| {
            let next = Peer { incarnation: Incarnation(8), ..peer(0) };
            zero.survey(next, NodeSet::EMPTY).unwrap();
        },
    ];
    for end in ends {
        let (shared, mut zero, mut one, _) = cluster();
        end(&mut zero);
        assert!(is_proven_dead(&mut one));
        advance(&mut one);
        let names = files::list(&shared.generations_dir()).unwrap();
        assert!(!names.iter().any(|name| name.starts_with("dead-")), "{names:?}");
    }
}

#[test]
fn a_member_that_has_named_no_incarnation_counts_as_the_last_release_s() {
    let shared = SharedDir::new();
    let (mut zero, mut one) = (shared.open(0), shared.open(1));
    advance(&mut zero);
    assert_eq!(one.survey(peer(1), NodeSet::EMPTY).unwrap().old, NodeSet::only(node(0)));
    zero.survey(peer(0), NodeSet::EMPTY).unwrap();
    assert_eq!(one.survey(peer(1), NodeSet::EMPTY).unwrap().old, NodeSet::EMPTY);
}

#[test]
fn a_lock_that_is_kept_for_this_host_s_last_boot_does_not_stop_its_daemon() {
    let (shared, _kept, _, _) = cluster();
    edit_holder(&shared, "boot ", "boot f");
    shared.open(0);
}

#[test]
fn an_administrator_frees_the_lock_that_is_kept_for_another_host() {
    let (shared, _kept, mut one, _) = cluster();
    assert_says(declare_dead(&shared.path, node(0)).unwrap_err(), &["in use by node 0"]);
    edit_holder(&shared, "boot ", "boot f");
    edit_holder(&shared, " on ", " on other-");
    assert_says(Storage::open(&shared.path, node(0)).unwrap_err(), &["other-", "node dead 0"]);
    assert!(!is_proven_dead(&mut one));
    assert!(declare_dead(&shared.path, node(0)).unwrap() && is_proven_dead(&mut one));
    assert!(!declare_dead(&shared.path, node(2)).unwrap());
    shared.open(0);
}

#[test]
fn what_an_administrator_leaves_is_as_accessible_as_the_daemons_directory() {
    let (shared, _kept, _, _) = cluster();
    let dir = shared.generations_dir();
    edit_holder(&shared, "boot ", "boot f");
    fs::set_permissions(&dir, fs::Permissions::from_mode(0o770)).unwrap();
    declare_dead(&shared.path, node(0)).unwrap();
    for name in ["node-0", "dead-0-0000000000000007"] {
        assert_eq!(fs::metadata(dir.join(name)).unwrap().permissions().mode() & 0o777, 0o660);
    }
}

#[test]
fn a_free_lock_of_the_last_release_proves_no_death_to_a_node_that_has_moved_to_another_host() {
    for (is_moved, is_elsewhere) in [(true, true), (true, false), (false, true)] {
        let shared = SharedDir::new();
        advance(&mut shared.open(0));
        end_holder(&shared);
        if is_elsewhere {
            edit_holder(&shared, " on ", " on other-");
        }
        if is_moved {
            shared.edit("192.0.2.1", "192.0.2.9");
        }
        let next = Peer { incarnation: Incarnation(8), ..peer(0) };
        let dead = shared.open(0).survey(next, NodeSet::EMPTY).unwrap().dead;
        assert_eq!(dead.is_empty(), is_moved && is_elsewhere);
    }
}

#[test]
fn storage_that_returns_during_a_survey_hides_no_challenge_and_is_not_taken_for_replaced() {
    for is_survey in [true, false] {
        let steps = (0..).map_while(|step| {
            let (shared, mut zero, mut one, base) = cluster();
            one.challenge(&successor(&base, node(1))).unwrap();
            let (dir, away) = (shared.generations_dir(), shared.root.path().join("away"));
            fs::rename(&dir, &away).unwrap();
            let mut count = 0..;
            let stop = move |_: &str| count.next() == Some(step);
            let read = || match is_survey {
                true => zero.survey(peer(0), NodeSet::EMPTY).map(drop),
                false => zero.read().map(drop),
            };
            let (outcome, ()) = stalled(stop, read, || fs::rename(&away, &dir).unwrap())?;
            assert!(!matches!(outcome, Err(StorageError::Replaced { .. })), "step {step}");
            let has_renewed = is_survey && outcome.is_ok();
            assert_ne!(one.publish_challenge(&base.roster).unwrap(), has_renewed, "step {step}");
            Some(())
        });
        assert!(steps.count() > 0);
    }
}

#[test]
fn an_outsider_s_unusable_lock_file_does_not_fail_a_member_s_survey() {
    let (shared, mut zero, _one, _) = cluster();
    std::os::unix::fs::symlink("node-2", shared.generations_dir().join("node-2")).unwrap();
    let survey = zero.survey(peer(0), NodeSet::from_iter([node(1), node(2)])).unwrap();
    assert_eq!(survey.snapshot.running, NodeSet::only(node(1)));
}

#[test]
fn only_a_member_s_survey_removes_a_challenge() {
    let (shared, mut zero, mut one, base) = cluster();
    let next = successor(&base, node(1));
    one.challenge(&next).unwrap();
    zero.survey(peer(0), NodeSet::EMPTY).unwrap();
    assert!(!one.publish_challenge(&base.roster).unwrap());
    one.challenge(&next).unwrap();
    shared.open(2).survey(peer(2), NodeSet::EMPTY).unwrap();
    assert!(one.publish_challenge(&base.roster).unwrap());
    assert_eq!(shared.file(), next);
}

#[test]
fn a_member_that_stalls_in_a_survey_either_defeats_a_challenge_or_sees_it_win() {
    for member_stalls in [true, false] {
        let steps = (0..).map_while(|step| {
            let (_shared, mut zero, mut one, base) = cluster();
            one.challenge(&successor(&base, node(1))).unwrap();
            let mut count = 0..;
            let stop = move |_: &str| count.next() == Some(step);
            let survey = || zero.survey(peer(0), NodeSet::EMPTY).unwrap().snapshot.map;
            let publish = || one.publish_challenge(&base.roster).unwrap();
            let (seen, has_won) = match member_stalls {
                true => stalled(stop, survey, publish)?,
                false => stalled(stop, publish, survey).map(|(won, seen)| (seen, won))?,
            };
            assert_eq!(seen != base, has_won, "step {step}");
            advance(&mut zero);
            Some(())
        });
        assert!(steps.count() > 5);
    }
}
