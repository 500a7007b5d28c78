//! Holds what clients saw to the promises in `docs/failures.md`. All that it knows besides is
//! when the instance that held a key was killed.

use std::{collections::BTreeSet, ops::Range};

/// Microseconds since the round began.
pub type Time = u128;

/// A call and its answer. No two writes to a key have the same number, and `None` is no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read(Option<u64>),
    Write(Option<u64>),
    /// A write that gave `outcome_unknown`.
    Try(Option<u64>),
    Store,
}

/// Calls that were refused are left out.
#[derive(Clone, Debug)]
pub struct Call {
    pub action: Action,
    pub time: Range<Time>,
}

/// Checks the calls on one key, which one client made one after another.
pub fn check_key(calls: &[Call], crash: Option<&Range<Time>>) -> Result<(), String> {
    // What the key can be, what can still land on it, and what a crash can take it back to.
    let (mut possible, mut in_doubt) = (BTreeSet::from([None]), BTreeSet::new());
    let (mut since_store, mut previous_start) = (possible.clone(), 0);
    for (index, Call { action, time }) in calls.iter().enumerate() {
        if crash.is_some_and(|crash| previous_start <= crash.end && crash.start <= time.end) {
            possible.extend(&since_store);
        }
        previous_start = time.start;
        match *action {
            Action::Read(value) if possible.contains(&value) | in_doubt.remove(&value) => {
                possible = [value].into();
            }
            Action::Read(value) => {
                let last = &calls[index.saturating_sub(10)..=index];
                return Err(format!(
                    "it read {value:?}, not one of {possible:?}; crash: {crash:?}; calls: {last:#?}"
                ));
            }
            Action::Write(value) => {
                (possible, in_doubt) = ([value].into(), BTreeSet::new());
                since_store.insert(value);
            }
            Action::Try(value) => {
                in_doubt.insert(value);
                since_store.insert(value);
            }
            Action::Store => since_store = &possible | &in_doubt,
        }
    }
    Ok(())
}

/// Checks a counter that all clients added one to: the sums that they were given, `None` for an
/// unknown outcome, and its value at the end.
pub fn check_counter(sums: &[Option<i64>], last: i64) -> Result<(), String> {
    let mut seen = BTreeSet::new();
    match (sums.iter().flatten()).find(|sum| !(1..=last).contains(sum) || !seen.insert(**sum)) {
        Some(sum) => Err(format!(
            "the increment to {sum} was lost; the end was {last}"
        )),
        None if last > sums.len() as i64 => Err(format!("{} increments gave {last}", sums.len())),
        None => Ok(()),
    }
}

#[test]
fn each_planted_fault_is_found_and_its_lawful_neighbour_is_not() {
    use Action::{Read, Store, Try, Write};
    let [one, two, three] = [1, 2, 3].map(Some);
    let stored = [Write(one), Write(two), Store, Write(three)];
    // The calls, how many of them come before a crash, and a right and a wrong read after them.
    let cases: [(&[Action], _, _, _); 9] = [
        (&[Write(one), Write(two)], None, two, one),
        (&[Write(one)], None, one, None),
        (&[Write(one), Write(None)], None, None, one),
        (&[Write(one), Try(two), Read(one)], None, two, three),
        (&[Write(one), Try(two), Read(two)], None, two, one),
        (&[Try(one), Write(two)], None, two, one),
        (&stored, Some(4), two, one),
        (&[Write(one), Store, Write(two)], Some(2), two, one),
        (&[Write(one), Write(two), Read(two)], Some(2), two, one),
    ];
    for (actions, crash, right, wrong) in cases {
        let verdict = |last| {
            let all = actions.iter().copied().chain([Read(last)]).zip(1..);
            let calls = Vec::from_iter(all.map(|(action, n)| Call {
                action,
                time: n * 10..n * 10 + 1,
            }));
            check_key(&calls, crash.map(|n: Time| n * 10 + 4..n * 10 + 5).as_ref())
        };
        assert_eq!(verdict(right), Ok(()));
        assert!(verdict(wrong).is_err(), "{actions:?}");
    }
    assert_eq!(check_counter(&[Some(1), None, Some(3)], 3), Ok(()));
    for (sums, last) in [
        ([Some(1), Some(1)], 2),
        ([Some(1), Some(2)], 1),
        ([Some(1), None], 3),
    ] {
        assert!(check_counter(&sums, last).is_err(), "{sums:?}");
    }
}
