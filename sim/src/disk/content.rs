//! A file's bytes: those that a reader sees, and those that a power cut leaves.

use fastrand::Rng;

#[derive(Clone, Default)]
pub(super) struct Image {
    pub(super) bytes: Vec<u8>,
    pub(super) modified: u64,
}

pub(super) enum Edit {
    Write(usize, Vec<u8>),
    Resize(usize),
    Touch(u64),
}

impl Image {
    fn apply(&mut self, edit: &Edit) {
        match *edit {
            Edit::Write(offset, ref bytes) => {
                self.extend_to(offset + bytes.len());
                self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Edit::Resize(size) => self.bytes.resize(size, 0),
            Edit::Touch(modified) => self.modified = modified,
        }
    }

    fn extend_to(&mut self, size: usize) {
        self.bytes.resize(self.bytes.len().max(size), 0);
    }
}

#[derive(Default)]
pub(super) struct Content {
    pub(super) visible: Image,
    durable: Image,
    dirty: Vec<Edit>,
}

impl Content {
    pub(super) fn edit(&mut self, edit: Edit) {
        self.visible.apply(&edit);
        self.dirty.push(edit);
    }

    pub(super) fn sync(&mut self) {
        for edit in self.dirty.drain(..) {
            self.durable.apply(&edit);
        }
    }

    /// As on Linux, the dirty pages count as clean, so a later sync succeeds without writing them.
    /// They can still be read, unless the cache drops them.
    pub(super) fn fail_sync(&mut self, rng: &mut Rng) {
        if self.dirty.is_empty() {
            return;
        }
        for edit in self.dirty.drain(..) {
            match edit {
                Edit::Write(offset, bytes) => self.durable.extend_to(offset + bytes.len()),
                edit => self.durable.apply(&edit),
            }
        }
        if rng.bool() {
            self.visible = self.durable.clone();
        }
    }

    /// Each edit that was not synced is kept, dropped or torn.
    pub(super) fn power_cut(&mut self, rng: &mut Rng) {
        for edit in self.dirty.drain(..) {
            match (rng.u8(..3), edit) {
                (0, _) => {}
                (1, Edit::Write(offset, mut bytes)) => {
                    if rng.bool() {
                        self.durable.extend_to(offset + bytes.len());
                    }
                    bytes.truncate(rng.usize(..=bytes.len()));
                    self.durable.apply(&Edit::Write(offset, bytes));
                }
                (_, edit) => self.durable.apply(&edit),
            }
        }
        self.visible = self.durable.clone();
    }
}
