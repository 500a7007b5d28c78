//! The frames on their way to the disk: one write and one sync are out at a time, and whatever comes
//! meanwhile shares the next.

use std::{collections::VecDeque, mem, time::Duration};

use crate::persistence::job::Job;
use crate::persistence::log_format::{
    frame::{self, Stamp},
    layout::{Append, Layout, Start, Sync},
};

/// Writes wait for a sync that has been out this long. That bounds what a power cut can lose, and
/// lets a hung sync show as a disk that is stuck.
const SLOW_SYNC: Duration = Duration::from_secs(2);

pub(super) struct Writer {
    pub(super) layout: Layout,
    /// The offsets after the last frame, and up to which frames are written and synced.
    pub(super) end: u64,
    pub(super) written: u64,
    pub(super) synced: u64,
    pending: Vec<u8>,
    /// Where the write that is out ends, and whether it syncs.
    writing: Option<(u64, bool)>,
    /// Where the sync that is out ends, and when it began.
    syncing: Option<(u64, Duration)>,
    jobs: VecDeque<Job>,
}

impl Writer {
    pub(super) fn new(layout: Layout) -> Self {
        Self {
            layout,
            end: layout.base,
            written: layout.base,
            synced: layout.base,
            pending: Vec::new(),
            writing: None,
            syncing: None,
            jobs: VecDeque::new(),
        }
    }

    pub(super) fn push(&mut self, stamp: Stamp, changes: &[u8]) {
        let synced = self.synced;
        self.end = frame::pack(
            &mut self.pending,
            self.end,
            Stamp { synced, ..stamp },
            changes,
        );
    }

    pub(super) fn pending_bytes(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn drop_pending(&mut self) {
        self.pending = Vec::new();
    }

    pub(super) fn is_idle(&self) -> bool {
        self.writing.is_none() && self.syncing.is_none()
    }

    pub(super) fn can_write(&self, now: Duration) -> bool {
        self.writing.is_none()
            && self
                .syncing
                .is_none_or(|(_, began)| now < began + SLOW_SYNC)
    }

    pub(super) fn can_sync(&self) -> bool {
        self.syncing.is_none()
    }

    pub(super) fn write(&mut self, syncs: bool) {
        if !self.pending.is_empty() {
            self.writing = Some((self.end, syncs));
            self.jobs.push_back(Job::Append(Append {
                layout: self.layout,
                offset: self.written,
                bytes: mem::take(&mut self.pending),
                syncs,
            }));
        }
    }

    pub(super) fn sync(&mut self, start: Option<Start>, checks: bool, now: Duration) {
        self.syncing = Some((self.written, now));
        self.jobs.push_back(Job::Sync(Sync {
            layout: self.layout,
            range: self.synced..self.written,
            start,
            checks,
        }));
    }

    pub(super) fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    pub(super) fn wrote(&mut self, well: bool) {
        if let Some((end, syncs)) = self.writing.take().filter(|_| well) {
            self.written = end;
            self.synced = if syncs { end } else { self.synced };
        }
    }

    pub(super) fn did_sync(&mut self, well: bool) {
        if let Some((end, _)) = self.syncing.take().filter(|_| well) {
            self.synced = self.synced.max(end);
        }
    }
}
