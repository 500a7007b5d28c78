//! The processes that are attached as instances, and what they say of themselves.

use std::mem;

use redistinto_proto::{
    link::v2::{Hello, Memory, Storage},
    v1,
};
use tracing::{info, warn};

use super::{
    Membership,
    instance::{Instance, Lag, Process},
};
use crate::model::{Attachment, MemberId, ticks};

/// Another process that is attached under the same name, or with the same mount point or a copy.
pub struct Duplicate {
    pub has_the_name: bool,
    /// How many have been heard from it.
    pub beats: u64,
}

impl Membership {
    pub fn duplicate(&self, hello: &Hello) -> Option<Duplicate> {
        let duplicate = |found: Option<(MemberId, &Instance)>, has_the_name| {
            let process = found?.1.process()?;
            (process.incarnation != hello.incarnation).then_some(Duplicate {
                has_the_name,
                beats: process.beats,
            })
        };
        duplicate(self.named(&hello.name).ok(), true)
            .or_else(|| duplicate(self.other_owner(hello), false))
    }

    /// Notes the process that an instance, which is not attached, returns as.
    pub fn attach(
        &mut self,
        id: MemberId,
        attachment: Attachment,
        hello: &Hello,
        address: Option<String>,
    ) {
        let has_led = !self[id].is_replicated;
        if has_led {
            self.note_mount(id, hello.mount);
        }
        let instance = self.edit_named(id, &hello.name);
        instance.process = Some(Process {
            attachment,
            mount: hello.mount,
            beats: 0,
            is_stopping: false,
            incarnation: hello.incarnation,
            silent_ticks: 0,
            stuck: false,
            is_loaded: false,
            has_led,
            is_live: false,
            lag: None,
        });
        instance.address = address;
        instance.release = Some(hello.release.clone());
        instance.storage = Storage::default();
        instance.set_policy(&hello.replacement, &hello.replace);
        self.changed = true;
    }

    pub fn detach(&mut self, attachment: Attachment) {
        self.edit_attached(attachment, |instance| instance.process = None);
        self.changed = true;
    }

    pub fn attached(&self, attachment: Attachment) -> Option<(MemberId, &Instance)> {
        (self.instances()).find(|(_, instance)| instance.attachment() == Some(attachment))
    }

    fn edit_attached(&mut self, attachment: Attachment, edit: impl FnOnce(&mut Instance)) {
        let mut all = (self.members.iter_mut().flatten()).flat_map(|it| &mut it.instances);
        all.find(|it| it.attachment() == Some(attachment)).map(edit);
    }

    fn edit_process(&mut self, attachment: Attachment, edit: impl FnOnce(&mut Process)) {
        self.edit_attached(attachment, |it| _ = it.process.as_mut().map(edit));
    }

    /// Takes the figures of a member's primary.
    #[inline]
    pub fn set_usage(&mut self, id: MemberId, usage: Option<v1::Usage>, memory: Option<Memory>) {
        self.edit(id).instances[0].set_figures(usage, memory);
    }

    /// Takes the figures of any instance. They show that it has its store.
    pub fn set_figures(
        &mut self,
        attachment: Attachment,
        usage: Option<v1::Usage>,
        memory: Option<Memory>,
    ) {
        self.edit_attached(attachment, |it| it.set_figures(usage, memory));
        self.edit_process(attachment, |process| process.is_loaded = true);
    }

    pub fn set_live(&mut self, attachment: Attachment, is_live: bool) {
        self.edit_process(attachment, |process| process.is_live = is_live);
    }

    pub fn set_lag(&mut self, attachment: Attachment, lag: Option<Lag>) {
        self.edit_process(attachment, |process| process.lag = lag);
    }

    pub fn set_stopping(&mut self, attachment: Attachment) {
        self.edit_process(attachment, |process| process.is_stopping = true);
    }

    pub fn set_storage(&mut self, attachment: Attachment, storage: Storage) {
        self.edit_attached(attachment, |instance| {
            let (name, known) = (&instance.name, &mut instance.storage);
            if storage.set_aside > known.set_aside {
                warn!(
                    "instance {name} has set aside {} values, and its log says why; `admin recover \
                     {name}` puts back those whose keys have no value, deleted keys included",
                    storage.set_aside
                );
            }
            match (&known.failure, &storage.failure) {
                (None, Some(failure)) => {
                    warn!(instance = name, "instance has a failure: {failure}")
                }
                (Some(_), None) => info!(instance = name, "instance's failure is over"),
                _ => {}
            }
            *known = storage;
        });
    }

    pub fn beat(&mut self, attachment: Attachment, stuck: bool) {
        self.edit_attached(attachment, |Instance { name, process, .. }| {
            let Some(process) = process else { return };
            (process.silent_ticks, process.beats) = (0, process.beats + 1);
            match (mem::replace(&mut process.stuck, stuck), stuck) {
                (false, true) => warn!(
                    instance = name,
                    "instance is stuck: its disk does not answer"
                ),
                (true, false) => info!(instance = name, "instance's disk answers again"),
                _ => {}
            }
        });
    }

    /// Counts a tick, and gives those that have been silent for the failure time-out.
    pub(super) fn count_silence(&mut self) -> Vec<Attachment> {
        let (timeout, mut silent) = (ticks(self.config.failure_timeout), Vec::new());
        let all = (self.members.iter_mut().flatten()).flat_map(|it| &mut it.instances);
        for process in all.filter_map(|it| it.process.as_mut()) {
            process.silent_ticks += 1;
            silent.extend((process.silent_ticks > timeout).then_some(process.attachment));
        }
        silent
    }
}
