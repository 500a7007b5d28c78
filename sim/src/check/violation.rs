//! A broken rule, and the part of the history that shows it.

use std::time::Duration;

use crate::{
    history::{Action, History, Key, Outcome, Span},
    setup::Setup,
};

/// How many calls are shown, from the last back.
const SHOWN_CALLS: usize = 30;

pub struct Violation {
    rule: String,
    key: Option<Key>,
    span: Span,
}

impl Violation {
    pub fn new(rule: String, key: Option<Key>, span: Span) -> Self {
        Self { rule, key, span }
    }

    pub fn explain(&self, history: &History, setup: &Setup) -> String {
        let calls = history
            .calls
            .iter()
            .filter(|call| call.span.from <= self.span.to);
        let mut calls =
            Vec::from_iter(calls.filter(|call| self.key.is_none_or(|key| key == call.key)));
        calls.retain(|call| {
            call.span == self.span || !matches!(call.steps[..], [(_, Outcome::Refused(_))])
        });
        calls.dedup_by(|b, a| {
            a.steps == b.steps && a.steps[0].0 == Action::Get && b.span.to < self.span.from
        });
        let calls = &calls[calls.len().saturating_sub(SHOWN_CALLS)..];
        let began = calls.first().map_or(Duration::ZERO, |call| call.span.from);
        let shown = Span::new(began.min(self.span.from), self.span.to);

        let mut lines = Vec::from_iter(calls.iter().map(|call| {
            let operands = call.steps.iter().filter_map(|(action, _)| action.operand());
            let sent = operands.filter_map(|operand| history.sent.get(&(call.key.into(), operand)));
            let sent = String::from_iter(sent.map(|sent| format!(" sent to i{}", sent.shard)));
            (call.span, format!("{call}{sent}"))
        }));
        let mut add = |span: Span, what: String| lines.push((span, format!("{span} {what}")));
        history
            .faults
            .iter()
            .for_each(|it| add(it.span, format!("FAULT {}", it.what)));
        history
            .drains
            .iter()
            .for_each(|span| add(*span, "a drain".into()));
        (history.terms.iter())
            .for_each(|it| add(it.span, format!("coordinator {} leads", it.coordinator)));
        (history.links.iter())
            .for_each(|(it, span)| add(*span, format!("{} is linked", setup.name(*it))));
        (history.crashes.iter()).for_each(|(it, at, loss)| {
            add(
                Span::new(*at, *at),
                format!("{} crashes, and may lose {loss:?}", setup.name(*it)),
            )
        });
        for (_, to, at) in history
            .moves
            .iter()
            .filter(|(key, ..)| Some(&**key) == self.key)
        {
            add(Span::new(*at, *at), format!("the key is copied to i{to}"));
        }
        lines.retain(|(span, _)| span.overlaps(shown));
        lines.sort_by_key(|(span, _)| span.from);
        let lines = String::from_iter(lines.iter().map(|(_, line)| format!("\n{line}")));
        format!("{}\n{setup}\n    from       to (seconds){lines}", self.rule)
    }
}
