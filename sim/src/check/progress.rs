//! While all is well nothing is refused for a fault, replicas hide the loss of one instance, and a
//! bad disk holds up no request for long.

use std::time::Duration;

use super::{
    timeline::{RETRY, Timeline},
    violation::Violation,
};
use crate::history::{Action, Call, Outcome, Span};

/// How many failure time-outs a request may wait because of disks alone.
const PATIENCE: u32 = 4;

/// A new coordinator waits this long for an instance whose disk keeps it from loading.
const LONGEST_START: Duration = Duration::from_secs(11);

/// Scripts have higher numbers than this, and wait for locks.
const APPLICATIONS: usize = 10;

pub fn check(timeline: &Timeline) -> Result<(), Violation> {
    let (history, timeout) = (timeline.history, timeline.setup.failure_timeout());
    let faults = history.faults.iter().filter(|fault| !fault.is_of_a_disk);
    let faults = faults.map(|fault| Span::new(fault.span.from, fault.span.to + 2 * timeout));
    let starts = (history.terms.iter())
        .map(|term| Span::new(term.span.from, term.span.from + LONGEST_START));
    let starts = starts.filter(|start| timeline.settled_after(start.from) > start.from + timeout);
    let starts =
        starts.map(|start| Span::new(start.from, start.to.min(timeline.settled_after(start.from))));
    let excuses = Vec::from_iter(faults.chain(starts).chain(history.drains.iter().copied()));
    let is_late = |call: &Call| {
        (call.client < APPLICATIONS && call.steps[0].0 != Action::Aborted)
            && call.span.to - call.span.from > PATIENCE * timeout
            && !excuses.iter().any(|excuse| excuse.overlaps(call.span))
    };
    let is_refused = |call: &Call| {
        timeline.is_mended(call.span)
            && call
                .steps
                .iter()
                .any(|(_, outcome)| is_for_a_fault(outcome))
    };
    for call in &history.calls {
        let rule = match () {
            () if is_late(call) => "this call waited too long",
            () if is_refused(call) => "this call was refused while all was well",
            () if shows_a_lone_fault(call, timeline) => {
                "this call failed although a replica was there"
            }
            () => continue,
        };
        return Err(Violation::new(
            format!("{rule}:\n{call}"),
            Some(call.key),
            call.span,
        ));
    }
    Ok(())
}

fn is_for_a_fault(outcome: &Outcome) -> bool {
    let codes = [
        "key_inaccessible",
        "no_instances",
        "disk_error",
        "too_few_copies",
    ];
    matches!(outcome, Outcome::Refused(code) if codes.iter().any(|it| code.ends_with(it)))
}

fn shows_a_lone_fault(call: &Call, timeline: &Timeline) -> bool {
    let (history, setup) = (timeline.history, timeline.setup);
    // A call that its client has abandoned takes no time.
    let has_failed = |(_, outcome): &(Action, Outcome)| {
        is_for_a_fault(outcome) || *outcome == Outcome::Unknown && call.span.from < call.span.to
    };
    let is_hidden = |since: Duration| {
        let span = Span::new(since.saturating_sub(RETRY), call.span.to);
        let faults = Vec::from_iter(history.faults.iter().filter(|it| it.span.overlaps(span)));
        matches!(faults[..], [fault] if fault.is_hidden_by_a_replica)
            && !history.drains.iter().any(|drain| drain.overlaps(span))
    };
    (call.client < APPLICATIONS && call.steps.iter().any(has_failed))
        && setup.coordinator.min_copies == 1
        && (0..setup.shard_count()).all(|shard| setup.is_replicated(shard))
        && (timeline.last_calm(call.span.from, RETRY)).is_some_and(is_hidden)
}
