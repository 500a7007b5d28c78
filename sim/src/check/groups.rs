//! Keys that are written together are read together: a command on several keys is isolated, and
//! sees one time.

use std::collections::BTreeMap;

use super::{timeline::Timeline, violation::Violation};
use crate::{
    history::{Action, Call, Span},
    setup::GROUP,
};

pub fn check(timeline: &Timeline) -> Result<(), Violation> {
    let mut requests = BTreeMap::<u64, Vec<&Call>>::new();
    for call in timeline
        .history
        .calls
        .iter()
        .filter(|call| GROUP.contains(&call.key))
    {
        requests.entry(call.request).or_default().push(call);
    }
    let succeeded = |calls: &[&Call]| calls.iter().all(|call| call.steps[0].1.is_success());
    let is_write =
        |calls: &&Vec<&Call>| matches!(calls[0].steps[0].0, Action::Set(..) | Action::Flush);
    let (whole, broken): (Vec<_>, Vec<_>) = requests
        .values()
        .filter(is_write)
        .partition(|it| succeeded(it));
    for read in requests
        .values()
        .filter(|it| it[0].steps[0].0 == Action::Get && succeeded(it))
    {
        let span = read[0].span;
        if timeline.setup.replaceable > 0 || read.iter().all(|call| call.steps == read[0].steps) {
            continue;
        }
        let earlier = whole
            .iter()
            .map(|it| it[0].span)
            .filter(|it| it.to < span.from);
        let since = Span::new(earlier.map(|it| it.from).max().unwrap_or_default(), span.to);
        let mut failures = broken
            .iter()
            .map(|it| Span::new(it[0].span.from, timeline.settled_after(it[0].span.to)));
        // An instance that has heard a later time than the others keeps what it found expired.
        let mut steps = timeline
            .history
            .clocks
            .iter()
            .map(|(_, at, _)| Span::new(*at, *at));
        let is_excused = failures.any(|failure| failure.overlaps(since))
            || steps.any(|step| step.overlaps(since))
            || timeline
                .history
                .terms
                .iter()
                .filter(|it| it.span.overlaps(since))
                .count()
                > 1
            || timeline
                .licences
                .iter()
                .any(|(licence, _)| licence.overlaps(since));
        if !is_excused {
            let lines = String::from_iter(read.iter().map(|call| format!("\n{call}")));
            let rule = format!("keys that are written together were read apart:{lines}");
            return Err(Violation::new(rule, Some(GROUP[0]), span));
        }
    }
    Ok(())
}
