//! A value that is renamed is found under one of its names, even if that was refused or is in doubt.

use super::{timeline::Timeline, violation::Violation};
use crate::{
    history::{Action, Span},
    setup::GROUP,
};

pub fn check(timeline: &Timeline) -> Result<(), Violation> {
    let history = timeline.history;
    // Only a flush of their database does this to a key of the group.
    let flushes = (history.calls.iter())
        .filter(|call| call.key == GROUP[0] && call.steps[0].0 == Action::Flush)
        .map(|call| match call.steps[0].1.is_success() {
            true => call.span,
            false => Span::new(call.span.from, timeline.settled_after(call.span.to)),
        });
    let losses = timeline.licences.iter();
    let excuses = Vec::from_iter(flushes.chain(losses.map(|(span, _)| *span)));
    let lost = history.renamings.iter().find(|it| {
        it.kept.iter().any(|value| !it.found.contains(value))
            && (it.cut).is_none_or(|cut| timeline.settled_after(cut) < it.span.from)
            && !excuses.iter().any(|excuse| excuse.overlaps(it.span))
    });
    lost.map_or(Ok(()), |it| {
        let (request, kept, found) = (it.request, &it.kept, &it.found);
        let rule = format!(
            "`{request}` at {} must keep {kept:?}, and left {found:?}",
            it.span
        );
        Err(Violation::new(rule, Some(GROUP[0]), it.span))
    })
}
