//! Each key behaves as one value that operations change one at a time, and goes back only as far as
//! a crash of its own instance allows.

use super::{
    model::Step,
    search::{Operation, search},
    timeline::{Licence, Timeline},
    violation::Violation,
};
use crate::history::{Action, Call, Key, Outcome, Span};

/// Tells whether the key was judged to the end.
pub fn check(key: Key, timeline: &Timeline) -> Result<bool, Violation> {
    let calls = timeline.history.calls.iter().filter(|call| call.key == key);
    let mut operations = Vec::from_iter(calls.flat_map(|call| operations(call, timeline)));
    let writes = operations
        .iter()
        .filter(|it| it.steps.iter().any(Step::may_change));
    let writes =
        Vec::from_iter(writes.map(|it| Span::new(it.span.from, it.call.span.to.max(it.span.to))));
    let doubts = (operations.iter()).filter(|it| !it.steps[0].outcome.is_success());
    let doubts = Vec::from_iter(
        doubts.map(|it| Span::new(it.span.from, timeline.settled_after(it.span.to))),
    );
    operations.retain_mut(|operation| {
        let span = &mut operation.span;
        match operation.steps[0].action {
            // It lags by the failure time-out at most, and need not show what is still on its way.
            Action::GetLocally(_) => {
                span.from = span.from.saturating_sub(timeline.setup.failure_timeout());
                let unanswered = writes.iter().filter(|write| write.overlaps(*span));
                span.from = unanswered.map(|write| write.from).fold(span.from, Ord::min);
                // It can show a write that is not in the log yet, and that a crash then undoes.
                !doubts.iter().any(|doubt| doubt.overlaps(*span))
            }
            Action::Aborted => {
                timeline.is_mended(*span)
                    && timeline.setup.replaceable == 0
                    && !writes.iter().any(|write| write.overlaps(*span))
            }
            _ => true,
        }
    });
    let moves = timeline
        .history
        .moves
        .iter()
        .filter(|(moved, ..)| &**moved == key);
    let moves =
        moves.map(|&(_, to, at)| (Span::new(at, timeline.settled_after(at)), Licence::Move(to)));
    let licences = Vec::from_iter(timeline.licences.iter().copied().chain(moves));
    search(&operations, &licences, timeline).map_err(|(call, possible)| {
        let rule = format!(
            "no order of events explains this call, when the key could be {possible:?}:\n{call}"
        );
        Violation::new(rule, Some(key), call.span)
    })
}

/// The steps of a call are one operation, unless some are in doubt.
fn operations<'a>(call: &'a Call, timeline: &Timeline) -> Vec<Operation<'a>> {
    let mut operations = Vec::<Operation>::new();
    for (action, outcome) in &call.steps {
        let operand = action.operand().map(|operand| (call.key.into(), operand));
        let sent = operand
            .as_ref()
            .and_then(|operand| timeline.history.sent.get(operand));
        // A write has its place in the order, and its time, before it leaves the coordinator.
        let end = match (outcome, sent) {
            (Outcome::Refused(_), _) => continue,
            (_, Some(sent)) if outcome.is_success() => sent.at,
            _ if outcome.is_success() => call.span.to,
            _ if *action == Action::Get || operand.is_some() && sent.is_none() => continue,
            (_, Some(sent)) if timeline.was_dead(sent.shard, sent.at) => continue,
            // Only a blind write can displace a value that is out of reach, and may later give way to it.
            (_, Some(sent)) if !matches!(action, Action::Set(..)) => sent.at,
            _ if *action == Action::Store => call.span.to,
            (Outcome::Partial, _) => call.span.to,
            // What a client has sent still runs after its connection is gone.
            _ => timeline.settled_after(call.span.to),
        };
        let span = Span::new(call.span.from, end);
        let step = Step {
            action: action.clone(),
            outcome: outcome.clone(),
            sent: span.from,
            clock: (timeline.clock(Span::new(span.from, sent.map_or(end, |it| it.at))))
                .unwrap_or(0..=u64::MAX / 2),
            left: sent.copied(),
            is_scripted: operand.is_some_and(|it| timeline.history.scripted.contains(&it)),
            away: timeline.away(call.span),
            is_calm: timeline.is_calm(call.span),
        };
        match operations.last_mut() {
            Some(last) if outcome.is_success() && last.steps[0].outcome.is_success() => {
                last.span.to = last.span.to.min(end);
                last.steps.push(step);
            }
            _ => operations.push(Operation {
                call,
                span,
                steps: vec![step],
            }),
        }
    }
    operations
}
