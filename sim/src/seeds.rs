//! Runs many seeds, on all processors.

use std::{ops::Range, thread};

use parking_lot::Mutex;

use crate::run::run;

/// What came of a range of seeds.
#[derive(Debug, Default)]
pub struct Tally {
    /// Seeds that broke no rule.
    pub passed: u64,
    /// The faults that were injected in those.
    pub faults: usize,
    /// The calls that succeeded in those.
    pub successes: usize,
    /// Their keys whose history was judged only in part.
    pub unfinished: usize,
    /// The other seeds in order, each with its account.
    pub failures: Vec<(u64, String)>,
}

/// Begins no further seed after `most_failures`.
pub fn run_all(seeds: Range<u64>, most_failures: usize) -> Tally {
    let (seeds, tally) = (Mutex::new(seeds), Mutex::new(Tally::default()));
    let work = || {
        while let Some(seed) = { seeds.lock().next() }
            && { tally.lock().failures.len() } < most_failures
        {
            let outcome = run(seed);
            let mut tally = tally.lock();
            match outcome {
                Ok(summary) => {
                    tally.passed += 1;
                    tally.faults += summary.faults;
                    tally.unfinished += summary.unfinished;
                    tally.successes += summary.successes;
                }
                Err(account) => tally.failures.push((seed, account)),
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let mut tally = tally.into_inner();
    tally.failures.sort();
    tally
}
