//! What follows from the faults: when all was well, and when a key was allowed to go back.

use std::{ops::RangeInclusive, time::Duration};

use crate::{
    history::{History, Look, Loss, Span},
    setup::Setup,
};

/// A coordinator waits at least this long for the members that it knew.
const WAIT_AT_START: Duration = Duration::from_millis(900);

/// The most time between two looks at the instances that still counts as one.
const GAP: Duration = Duration::from_millis(100);

/// What a fault has set off is over once all has been well for this long.
const SETTLING: Duration = Duration::from_millis(200);

/// What a disk has failed is tried again after this long.
pub const RETRY: Duration = Duration::from_millis(500);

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
    /// The times with no fault, in which every instance was up and in sync.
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
            let is_covered = timeline.is_covered(instance, Span::new(at, noticed));
            let instance = setup.shards[instance];
            timeline.licences.extend(match loss {
                _ if is_covered => None,
                Loss::Nothing => None,
                Loss::Unsynced => Some((span, Licence::Crash { instance, noticed })),
                Loss::Everything => Some((span, Licence::Wipe(instance))),
            });
        }
        for (index, term) in history.terms.iter().enumerate() {
            for instance in 0..setup.shard_count() {
                let mut looks = history.terms[index..].iter().flat_map(|term| &term.looks);
                let up = looks.find(|look| look.up >> instance & 1 == 1);
                let span = Span::new(term.span.from, up.map_or(Duration::MAX, |look| look.at));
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

    /// Whether another copy, in sync, outlived a crash. Then that may lose nothing. The span ends
    /// when the crash was noticed.
    fn is_covered(&self, crashed: usize, span: Span) -> bool {
        let (history, shard) = (self.history, self.setup.shards[crashed]);
        let before = history.looks().rfind(|look| look.at < span.from);
        let after = history.looks().find(|look| look.at > span.to);
        let Some((before, after)) = before.zip(after) else {
            return false;
        };
        // It could have returned, and brought the other in sync anew, between two looks.
        let has_returned =
            (self.links(crashed)).any(|link| span.from < link.from && link.from <= after.at);
        let mut others = self.setup.copies(shard).filter(|other| *other != crashed);
        let has = |bits: u32, index: usize| bits >> index & 1 == 1;
        let covers = |other: usize| {
            let seen = Span::new(before.at, before.at);
            let mut lives = history.lives.iter().filter(|(it, _)| *it == other);
            let lived_on = lives.any(|(_, life)| {
                (life.from < before.at && span.from < life.to)
                    && (self.links(other))
                        .all(|link| !link.overlaps(seen) || link.from >= life.from)
            });
            let mut looks = history
                .looks()
                .filter(|it| (before.at..=after.at).contains(&it.at));
            let mut crashes = history.crashes.iter().filter(|(it, ..)| *it == other);
            lived_on
                && !crashes.any(|(_, at, _)| (before.at..=span.from).contains(at))
                && has(before.running, other)
                && looks.all(|look: &Look| has(look.in_sync, other))
        };
        has(before.up, shard) && !has_returned && others.any(covers)
    }

    /// The shards that no coordinator had a link to, all through `span`.
    pub fn away(&self, span: Span) -> Vec<usize> {
        let is_linked = |instance| self.links(instance).any(|link| link.overlaps(span));
        let all = 0..self.setup.shard_count();
        all.filter(|shard| !self.setup.copies(*shard).any(is_linked))
            .collect()
    }

    /// Whether the shard's only instance had crashed, with its link still open.
    pub fn was_dead(&self, shard: usize, time: Duration) -> bool {
        let [instance] = Vec::from_iter(self.setup.copies(shard))[..] else {
            return false;
        };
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

    /// Whether it has been calm for so long that what had failed has been tried again.
    pub fn is_mended(&self, span: Span) -> bool {
        self.is_calm(Span::new(span.from.saturating_sub(RETRY), span.to))
    }

    /// The end of the last time before this one in which all was well for `long`.
    pub fn last_calm(&self, time: Duration, long: Duration) -> Option<Duration> {
        let calm = self
            .calm
            .iter()
            .rfind(|calm| calm.from + long <= calm.to.min(time))?;
        Some(calm.to.min(time))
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
    for pair in history.terms.iter().flat_map(|term| term.looks.windows(2)) {
        let span = Span::new(pair[0].at, pair[1].at);
        let is_calm = pair.iter().all(|look| setup.is_whole(look))
            && span.to - span.from < GAP
            && !unrest.iter().any(|it| it.overlaps(span));
        match calm.last_mut() {
            Some(last) if is_calm && last.to == span.from => last.to = span.to,
            _ => calm.extend(is_calm.then_some(span)),
        }
    }
    calm
}
