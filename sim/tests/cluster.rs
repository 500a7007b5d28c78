//! The whole cluster under faults, on the same seeds at every run.

use redistinto_sim::{run, run_all};

const SEEDS: u64 = 200;

#[test]
fn no_fault_breaks_a_rule() {
    let tally = run_all(0..SEEDS, 1);
    if let Some((_, account)) = tally.failures.first() {
        panic!("{account}");
    }
    assert_eq!(tally.passed, SEEDS);
    assert!(tally.faults as u64 > 10 * SEEDS, "{tally:?}");
    assert!(tally.successes as u64 > 500 * SEEDS, "{tally:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let first = [1, 2, 3].map(run);
    let again = std::thread::spawn(|| [1, 2, 3].map(run));
    assert_eq!(first, again.join().unwrap());
    assert_ne!(first[0], first[1]);
}
