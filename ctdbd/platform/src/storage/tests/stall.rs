//! Stops a publisher or a reader before each of its filesystem operations, while others go on.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc;

use super::fixture::*;
use crate::storage::hook::HOOK;

/// Runs `victim`, and runs `meanwhile` before the first of its operations that `stop` picks.
/// Gives `None` if it picked none.
pub(super) fn stalled<V: Send, M>(
    mut stop: impl FnMut(&str) -> bool + Send + 'static,
    victim: impl FnOnce() -> V + Send,
    meanwhile: impl FnOnce() -> M,
) -> Option<(V, M)> {
    let (stopped, has_stopped) = mpsc::channel();
    std::thread::scope(|scope| {
        let (resume, resumed) = mpsc::channel::<()>();
        let victim = scope.spawn(move || {
            HOOK.set(Some(Box::new(move |action| {
                if stop(action) && stopped.send(()).is_ok() {
                    resumed.recv().ok();
                }
            })));
            let outcome = victim();
            HOOK.take();
            outcome
        });
        let other = has_stopped.recv().ok().map(|()| meanwhile());
        drop(resume);
        Some((victim.join().unwrap(), other?))
    })
}

/// Picks the operation after the first `count`.
fn after(count: usize) -> impl FnMut(&str) -> bool + Send {
    let mut steps = 0..;
    move |_| steps.next() == Some(count)
}

/// Calls `case` with each step, from each kind of start, for a short stall and for long ones.
fn each_stall(case: impl Fn(&SharedDir, Storage, usize, u64) -> Option<()>) {
    for history in [0, 1, generations::KEPT + 1] {
        for missed in [1, generations::KEPT + 1, generations::KEPT + 3] {
            let steps = (0..).map_while(|step| {
                let shared = SharedDir::new();
                let mut victim = shared.open(0);
                (0..history).for_each(|_| drop(advance(&mut victim)));
                case(&shared, victim, step, missed)
            });
            assert!(steps.count() > 5, "the victim was hardly ever stopped");
        }
    }
}

#[test]
fn a_stalled_publisher_never_wins_a_decided_generation_or_sets_the_file_back() {
    each_stall(|shared, mut victim, step, missed| {
        let base = victim.read().unwrap().map;
        let next = successor(&base, node(0));
        let mut other = shared.open(1);
        let (outcome, theirs): (_, Vec<_>) = stalled(
            after(step),
            || victim.publish(&base.roster, &next).unwrap(),
            || (0..missed).map(|_| advance(&mut other)).collect(),
        )?;
        let last = theirs.last().unwrap();
        let taken = theirs[0].roster.generation == next.roster.generation;
        match outcome {
            Published::Won => assert!(!taken, "won twice at step {step}"),
            Published::Lost(snapshot) => {
                // Another may have completed the victim's claim, and pruned the result since.
                assert!(taken || missed > generations::KEPT, "nobody won at step {step}");
                assert_eq!(&snapshot.map, last);
            }
        }
        assert_eq!(&shared.file(), last, "step {step}");
        assert_eq!(&victim.read().unwrap().map, last);
        Some(())
    });
}

#[test]
fn a_stalled_reader_gets_a_generation_that_was_the_newest_during_the_call() {
    each_stall(|shared, mut victim, step, missed| {
        let before = victim.read().unwrap().map;
        let mut other = shared.open(1);
        let (snapshot, theirs): (_, Vec<_>) = stalled(
            after(step),
            || victim.read().unwrap(),
            || (0..missed).map(|_| advance(&mut other)).collect(),
        )?;
        assert!(snapshot.map == before || theirs.contains(&snapshot.map), "step {step}");
        Some(())
    });
}

#[test]
fn a_node_added_by_a_publisher_that_died_is_not_taken_for_an_edit() {
    let mut died_after_winning = 0;
    for step in 0.. {
        let shared = SharedDir::new();
        let mut victim = shared.open(0);
        let base = advance(&mut victim);
        let next = VnnMap { nodes: nodes(&[0, 1, 2, 3]), ..successor(&base, node(0)) };
        let mut stop = after(step);
        HOOK.set(Some(Box::new(move |action| {
            if stop(action) {
                resume_unwind(Box::new("killed"));
            }
        })));
        let survived = catch_unwind(AssertUnwindSafe(|| victim.publish(&base.roster, &next)));
        HOOK.take();
        if survived.is_ok() {
            break;
        }
        let mut other = shared.open(1);
        let Snapshot { map, edited, .. } = other.read().unwrap();
        died_after_winning += usize::from(map == next);
        assert_eq!(edited, Ok(map.nodes), "step {step}");
        assert_eq!(advance(&mut other), shared.file(), "step {step}");
    }
    assert!(died_after_winning > 0);
}

#[test]
fn a_link_that_was_made_but_reported_as_failed_has_won() {
    let shared = SharedDir::new();
    let mut victim = shared.open(0);
    let first_request = || {
        let names = files::list(&shared.generations_dir()).unwrap();
        let is_draft = |name: &&String| name.starts_with("draft-") && !name.contains("-claim-");
        let draft = names.iter().find(is_draft).unwrap();
        fs::hard_link(
            shared.generations_dir().join(draft),
            shared.generations_dir().join("generation-1"),
        )
        .unwrap();
    };
    let (won, ()) =
        stalled(|action| action == "create", || advance(&mut victim), first_request).unwrap();
    assert_eq!(shared.file(), won);
}

#[test]
fn racing_publishers_link_the_same_draft() {
    let shared = SharedDir::new();
    let (mut victim, mut other) = (shared.open(0), shared.open(1));
    let base = advance(&mut victim);
    let (ours, theirs) = (successor(&base, node(0)), successor(&base, node(1)));
    let outcomes = stalled(
        |action| action == "create",
        || victim.propose(&base.roster, &ours).unwrap(),
        || other.propose(&base.roster, &theirs).unwrap(),
    );
    assert_eq!((outcomes, other.read().unwrap().map), (Some((true, false)), ours));
}

#[test]
fn a_claim_whose_draft_is_gone_blocks_nobody() {
    let shared = SharedDir::new();
    let mut zero = shared.open(0);
    let claim = shared.generations_dir().join("draft-1-claim-0");
    std::os::unix::fs::symlink("draft-1-gone", &claim).unwrap();
    assert_eq!(advance(&mut zero).roster.generation, 1);
    assert!(!claim.is_symlink());
}

#[test]
fn a_generation_file_that_is_empty_while_it_is_being_linked_is_read_again() {
    let shared = SharedDir::new();
    let published = advance(&mut shared.open(0));
    let file = shared.generations_dir().join("generation-1");
    let (text, mut reads) = (fs::read(&file).unwrap(), 0);
    fs::write(&file, "").unwrap();
    crate::storage::hook::HOOK.set(Some(Box::new(move |action| {
        reads += usize::from(action == "read");
        if reads == 2 {
            fs::write(&file, &text).unwrap();
        }
    })));
    assert_eq!(read_map(&shared.path).unwrap().map, published);
}
