//! Follows a write that is to be explained, and puts what the store noted in a message.

use bytes::Bytes;
use redistinto_proto::{link::v2::Explained, message, v1, wire::Detail};
use redistinto_store::{
    Entry, Span, Store, Timestamp,
    trace::{Grounds, Replaced, Slide, SlideKind, Trace},
};

use super::listing::{labelled, list_values};
use crate::engine::dataset::Dataset;

/// The largest store that is drawn, in entries, and the most that is shown of each value.
const DRAWN_ENTRIES: u32 = 32;
const DRAWN_BYTES: u32 = 256;

/// A write that is being explained. It outlasts the write's wait for a compaction round.
pub(super) struct Following {
    id: u64,
    trace: Option<Box<Trace>>,
    expired: u64,
    before: Option<v1::Drawing>,
}

impl Following {
    pub(super) fn begin(id: u64, detail: Detail, store: &Store) -> Self {
        let mut trace = Box::<Trace>::default();
        trace.names_others = detail == Detail::Full;
        let is_drawn = detail == Detail::Full && store.geometry().entries <= DRAWN_ENTRIES;
        Self {
            id,
            trace: Some(trace),
            expired: 0,
            before: is_drawn.then(|| draw(store)),
        }
    }

    /// The store has the trace only during `write`, so no other write can add to it.
    pub(super) fn during<T>(
        &mut self,
        data: &mut Dataset,
        write: impl FnOnce(&mut Dataset) -> T,
    ) -> T {
        let expirations = data.store.usage().expirations;
        data.store.swap_trace(self.trace.take());
        let outcome = write(data);
        self.trace = data.store.swap_trace(None);
        self.expired += data.store.usage().expirations.saturating_sub(expirations);
        outcome
    }

    pub(super) fn finish(self, data: &Dataset) -> Explained {
        let (store, trace) = (&data.store, self.trace.unwrap_or_default());
        let need = trace.need.unwrap_or_default();
        let victims = trace.victims.iter();
        let write = message!(v1::Write {
            replacement: store.blueprint().algorithm.to_string(),
            entry_size: store.geometry().entry_size.into(),
            held: trace.held.map(run),
            taken: trace.taken.map(run),
            run: trace.run.map(run),
            expired: self.expired,
            free_entries: need.free_entries.into(),
            headroom: need.headroom.into(),
            short_of_memory: need.is_short_of_memory,
            victims: victims.map(|it| victim(it, data.time())).collect(),
            unlisted: trace.unlisted,
            compaction: trace.slide.map(slide),
            after: self.before.is_some().then(|| draw(store)),
            before: self.before,
        });
        Explained {
            id: self.id,
            write: Some(write),
        }
    }
}

fn run(span: Span) -> v1::EntryRun {
    message!(v1::EntryRun {
        first_entry: span.first.0.into(),
        entries: span.entries.into(),
    })
}

fn victim(replaced: &Replaced, now: Timestamp) -> v1::Victim {
    let mut victim = message!(v1::Victim {
        key: labelled(&replaced.key),
        run: Some(run(replaced.span)),
        size: replaced.size.into(),
        expires_in_ms: replaced.deadline.map(|at| at.0.saturating_sub(now.0)),
        pointer: replaced.pointer[0].0.into(),
        next_pointer: replaced.pointer[1].0.into(),
    });
    let others: Vec<Bytes> = replaced.others.iter().map(|key| labelled(key)).collect();
    match replaced.grounds {
        Grounds::Pointer => {}
        Grounds::Oldest => victim.newer = others,
        Grounds::Rank { is_tied } => victim.tied = is_tied,
        Grounds::Queue {
            is_main,
            references,
        } => {
            victim.queue = Some(if is_main { "main" } else { "small" }.into());
            (victim.references, victim.spared) = (Some(references.into()), others);
        }
    }
    victim
}

fn slide(slide: Slide) -> v1::Slide {
    let kind = match slide.kind {
        SlideKind::Round => "round",
        SlideKind::Local => "local",
        SlideKind::Memory => "memory",
    };
    message!(v1::Slide {
        kind: kind.into(),
        free_entries: slide.free_entries.into(),
        free_runs: slide.free_runs.into(),
        largest_free_run: slide.largest_free_run.into(),
        moved_entries: slide.entries_moved,
        pointer: slide.pointer[0].0.into(),
        next_pointer: slide.pointer[1].0.into(),
    })
}

fn draw(store: &Store) -> v1::Drawing {
    let (entries, mut map) = (store.geometry().entries, v1::InstanceMap::default());
    let request = v1::MapRequest {
        preview: DRAWN_BYTES,
        ..Default::default()
    };
    list_values(store, Entry(0), Entry(entries), &request, &mut map);
    message!(v1::Drawing {
        entries: entries.into(),
        pointer: store.usage().pointer.0.into(),
        values: map.values,
    })
}
