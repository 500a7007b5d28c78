//! What follows from the faults: when all was well, and when a key was allowed to go back.

use std::{ops::RangeInclusive, time::Duration};

use crate::{
    history::{History, Loss, Span},
    setup::Setup,
};

/// A coordinator waits at least this long for the members that it knew.
const WAIT_AT_START: Duration = Duration::from_millis(900);

/// The most time between two looks at the instances that still counts as one.
const GAP: Duration = Duration::from_millis(100);

/// What a fault has set off is over once all has been well for this long.
const SETTLING: Duration = Duration::from_millis(200);

/// What a key may do by itself for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Licence {
    /// The instance has crashed, and may come back with anything that its disk could have. That
    /// never undoes a write that was sent after its link had closed.
    Crash { instance: usize, noticed: Duration },
    /// The instance has lost its values, as it has no persistence.
    Wipe(usize),
    /// A new coordinator has not seen the instance, whose keys read as missing.
    Unseen(usize),
    /// A drain is taking the key to this instance.
    Move(usize),
}

pub struct Timeline<'a> {
    pub history: &'a History,
    pub setup: &'a Setup,
    /// The times with no fault, in which every instance was up.
    calm: Vec<Span>,
    /// Those that hold for all keys.
    pub licences: Vec<(Span, Licence)>,
}

impl<'a> Timeline<'a> {
    pub fn new(history: &'a History, setup: &'a Setup) -> Self {
        let mut timeline = Self {
            history,
            setup,
            calm: find_calm(history, setup),
            licences: Vec::new(),
        };
        for &(instance, at, loss) in &history.crashes {
            let open = timeline.links(instance).filter(|link| link.from <= at);
            let noticed = open.map(|link| link.to).fold(at, Duration::max);
            let span = Span::new(at, timeline.settled_after(noticed));
            timeline.licences.extend(match loss {
                Loss::Nothing => None,
                Loss::Unsynced => Some((span, Licence::Crash { instance, noticed })),
                Loss::Everything => Some((span, Licence::Wipe(instance))),
            });
        }
        for (index, term) in history.terms.iter().enumerate() {
            for instance in 0..setup.instances.len() {
                let mut seen = history.terms[index..].iter().flat_map(|term| &term.up);
                let up = seen.find(|(_, up)| up >> instance & 1 == 1);
                let span = Span::new(term.span.from, up.map_or(Duration::MAX, |(at, _)| *at));
                if span.to.min(term.span.to) > span.from + WAIT_AT_START {
                    timeline.licences.push((span, Licence::Unseen(instance)));
                }
            }
        }
        timeline
    }

    fn links(&self, instance: usize) -> impl Iterator<Item = Span> {
        let links = self
            .history
            .links
            .iter()
            .filter(move |(it, _)| *it == instance);
        links.map(|(_, span)| *span)
    }

    /// The instances that no coordinator had a link to, all through `span`.
    pub fn away(&self, span: Span) -> Vec<usize> {
        let all = 0..self.setup.instances.len();
        all.filter(|it| !self.links(*it).any(|link| link.overlaps(span)))
            .collect()
    }

    /// Whether the instance had crashed, with its link still open.
    pub fn was_dead(&self, instance: usize, time: Duration) -> bool {
        let linked = self
            .links(instance)
            .map(|link| link.from)
            .filter(|from| *from <= time);
        let since = Span::new(linked.max().unwrap_or(time), time);
        let is_its_only_link = self
            .links(instance)
            .filter(|link| link.overlaps(Span::new(time, time)))
            .count()
            == 1;
        is_its_only_link
            && (self.history.crashes.iter())
                .any(|&(it, at, _)| it == instance && since.contains(Span::new(at, at)))
    }

    pub fn is_calm(&self, span: Span) -> bool {
        let span = Span::new(span.from.saturating_sub(SETTLING), span.to);
        self.calm.iter().any(|calm| calm.contains(span))
    }

    pub fn settled_after(&self, time: Duration) -> Duration {
        let settled =
            |calm: &Span| Some(calm.from.max(time) + SETTLING).filter(|at| *at <= calm.to);
        self.calm.iter().find_map(settled).unwrap_or(Duration::MAX)
    }

    /// All that the cluster's clock may have shown, in milliseconds.
    pub fn clock(&self, span: Span) -> Option<RangeInclusive<u64>> {
        let mut readings = Vec::new();
        for term in self
            .history
            .terms
            .iter()
            .filter(|term| term.span.overlaps(span))
        {
            let mut to = span.to.min(term.span.to);
            let (from, clocks) = (
                span.from.max(term.span.from),
                self.history.clocks.iter().rev(),
            );
            for &(_, since, ahead) in clocks.filter(|(it, ..)| *it == term.coordinator) {
                if since <= to {
                    readings.extend([since.max(from), to].map(|at| ahead + at.as_millis() as u64));
                    to = since;
                }
                if since <= from {
                    break;
                }
            }
        }
        Some(*readings.iter().min()?..=*readings.iter().max()?)
    }
}

fn find_calm(history: &History, setup: &Setup) -> Vec<Span> {
    let faults = history.faults.iter().map(|fault| fault.span);
    let closings = history
        .links
        .iter()
        .map(|(_, link)| Span::new(link.to, link.to));
    let unrest = Vec::from_iter(faults.chain(closings).chain(history.drains.iter().copied()));
    let mut calm = Vec::<Span>::new();
    for pair in history.terms.iter().flat_map(|term| term.up.windows(2)) {
        let span = Span::new(pair[0].0, pair[1].0);
        let is_calm = pair.iter().all(|(_, up)| *up == setup.all_instances())
            && span.to - span.from < GAP
            && !unrest.iter().any(|it| it.overlaps(span));
        match calm.last_mut() {
            Some(last) if is_calm && last.to == span.from => last.to = span.to,
            _ => calm.extend(is_calm.then_some(span)),
        }
    }
    calm
}
