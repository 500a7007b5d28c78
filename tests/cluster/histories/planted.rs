//! The checker must find a planted fault of each kind, and pass its nearest lawful neighbour.

use super::{
    checker::check,
    history::{
        Action::{self, Delete, Get, Increment, Set, Store},
        Call, History, Hold, Period,
    },
};

/// What happens next, after all before it has ended.
#[derive(Clone, Copy, Debug)]
enum Event {
    Do(Action),
    /// A call with an unknown outcome.
    Try(Action),
    Kill,
    Freeze,
    /// A coordinator serves without an instance.
    Blind,
    /// Every instance is up.
    Whole,
}
use Event::{Blind, Do, Freeze, Kill, Try, Whole};

fn history(events: &[Event]) -> History {
    let (mut history, mut period) = (History::default(), Period::default());
    for (event, start) in events.iter().chain([&Whole]).zip((10..).step_by(10)) {
        let end = start + 5;
        match *event {
            Do(action) | Try(action) => {
                let is_certain = matches!(event, Do(_));
                history.record(
                    "k",
                    Call {
                        action,
                        start,
                        end,
                        is_certain,
                    },
                );
            }
            Kill => (period.crash, period.has_absence) = (Some(start), true),
            Freeze => period.has_absence = true,
            Blind => (period.is_blind, period.has_absence) = (true, true),
            Whole => {
                history.periods.push(Period { end, ..period });
                period = Period {
                    start: end,
                    ..Period::default()
                };
            }
        }
    }
    history
}

/// After `events`, the `lawful` answer passes and the `planted` one does not.
#[track_caller]
fn assert_tells(events: &[Event], lawful: Action, planted: Action) {
    let verdict = |last| check(&history(&[events, &[Do(last)]].concat()));
    assert_eq!(verdict(lawful), Ok(()));
    let violation = verdict(planted).expect_err("the planted fault passed");
    assert!(violation.contains(&format!("explains Call {{ action: {planted:?}")));
}

#[test]
fn it_finds_stale_lost_and_invented_values() {
    let written = [Do(Set(1)), Do(Set(2))];
    assert_tells(&written, Get(Some(2)), Get(Some(1)));
    assert_tells(&written, Get(Some(2)), Get(None));
    assert_tells(&written, Get(Some(2)), Get(Some(3)));
    assert_tells(&[Do(Set(1)), Do(Delete)], Get(None), Get(Some(1)));
    assert_tells(&[Do(Set(1)), Freeze, Whole], Get(Some(1)), Get(None));
    assert_tells(&[Do(Set(1)), Whole, Blind], Get(None), Get(Some(2)));
    assert_tells(&[Do(Set(1)), Blind, Whole], Get(Some(1)), Get(None));
}

#[test]
fn it_finds_a_value_older_than_its_store() {
    let events = [
        Do(Set(1)),
        Do(Set(2)),
        Do(Store(true)),
        Do(Set(3)),
        Whole,
        Kill,
        Whole,
    ];
    assert_tells(&events, Get(Some(2)), Get(Some(1)));
    assert_tells(&events, Get(Some(3)), Get(None));
}

#[test]
fn it_finds_what_a_returning_instance_brought_back() {
    let after = |write| [Do(Set(1)), Do(Store(true)), Kill, Do(write), Whole];
    assert_tells(&after(Set(2)), Get(Some(2)), Get(Some(1)));
    assert_tells(&after(Delete), Get(None), Get(Some(1)));
    let survived = [Do(Set(1)), Do(Set(2)), Kill, Whole, Do(Get(Some(2)))];
    assert_tells(&survived, Get(Some(2)), Get(Some(1)));
}

#[test]
fn it_finds_lost_and_repeated_increments() {
    let first = Do(Increment(Some(1)));
    assert_tells(&[first], Increment(Some(2)), Increment(Some(1)));
    assert_tells(&[first, Try(Increment(None))], Get(Some(2)), Get(Some(3)));
}

#[test]
fn an_unknown_outcome_lands_once_and_soon_or_never() {
    let doubt = [Do(Set(1)), Try(Set(2))];
    let seen = [&doubt[..], &[Do(Get(Some(2)))]].concat();
    assert_tells(&seen, Get(Some(2)), Get(Some(1)));
    let unseen = [&doubt[..], &[Whole; 4], &[Do(Get(Some(1)))]].concat();
    assert_tells(&unseen, Get(Some(1)), Get(Some(2)));
}

#[test]
fn it_finds_reads_that_disagree_on_the_order_of_a_write() {
    let with_a_long_write = |reads: [i64; 2]| {
        let [first, second] = reads.map(|value| Do(Get(Some(value))));
        let mut history = history(&[Do(Set(1)), Do(Set(2)), first, second]);
        history.calls.get_mut("k").unwrap()[1].end = 100;
        check(&history)
    };
    assert_eq!(with_a_long_write([1, 2]), Ok(()));
    assert!(with_a_long_write([2, 1]).is_err());
}

#[test]
fn it_finds_each_fault_of_a_lock() {
    let verdict = |plant: fn(&mut [Hold; 2])| {
        let mut holds = [1, 2].map(|token| Hold {
            key: "k".into(),
            token,
            asked: token * 10,
            granted: token * 10 + 1,
            last_write: Some(token * 10 + 2),
            released: None,
        });
        plant(&mut holds);
        check(&History {
            holds: holds.into(),
            ..History::default()
        })
    };
    assert_eq!(verdict(|_| {}), Ok(()));
    let found = |plant| verdict(plant).unwrap_err();
    assert!(found(|holds| holds[0].last_write = Some(22)).contains("two holders"));
    assert!(found(|holds| holds[0].token = 3).contains("did not grow"));
    assert!(found(|holds| holds[0].token = 2).contains("did not grow"));
    assert!(found(|holds| holds[0].released = Some(11)).contains("former holder"));
}

/// Makes the last read of a real history give a value from before an earlier STORE.
pub fn assert_a_stale_read_is_found(mut history: History) {
    history.calls.retain(|key, _| key == "register-0");
    let calls = history.calls.get_mut("register-0").unwrap();
    calls.sort_by_key(|call| call.start);
    let is_set = |call: &&Call| call.is_certain && matches!(call.action, Set(_));
    let Some(Set(oldest)) = calls.iter().find(is_set).map(|call| call.action) else {
        panic!("nothing was written");
    };
    let read = calls.iter_mut().rfind(|call| matches!(call.action, Get(_)));
    read.unwrap().action = Get(Some(oldest));
    assert!(check(&history).is_err(), "a planted stale read passed");
}
