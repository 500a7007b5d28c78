//! Doing the jobs that the engine gives the disk.

use redistinto_proto::Error;

use super::{folder::Mount, host::Host};
use crate::persistence::{
    batch::Change,
    job::{Done, Job, Load, Loaded},
};

impl Mount {
    /// Does `jobs` in order, and reports each. Commits that follow one another share their syncs.
    pub fn work(&mut self, jobs: &[Job], host: &mut impl Host, mut report: impl FnMut(Done)) {
        let is_commit = |job: &Job| matches!(job, Job::Commit { .. });
        for group in jobs.chunk_by(|a, b| is_commit(a) && is_commit(b)) {
            match &group[0] {
                Job::Commit { .. } => self.commit_group(group, host, &mut report),
                Job::Load(load) => report(Done::Loaded(self.load(load, host))),
                Job::Version(key) => report(Done::Version(self.version_of(key))),
                Job::SetAside(reason) => {
                    let outcome = self.set_all_aside(reason);
                    self.count_set_aside();
                    report(Done::SetAside(outcome, self.set_aside));
                }
                Job::Call(call) => report(Done::Called(self.answer(call), self.set_aside)),
            }
        }
    }

    fn load(&mut self, load: &Load, host: &mut impl Host) -> Result<Option<Box<Loaded>>, Error> {
        let mut store = host.new_store(load.geometry, load.policy, load.seed)?;
        let version = self.reload(&mut store, load.max_value_size, load.time, host)?;
        self.count_set_aside();
        let set_aside = self.set_aside;
        Ok(version.map(|version| {
            Box::new(Loaded {
                store,
                version,
                set_aside,
            })
        }))
    }

    fn commit_group(&mut self, group: &[Job], host: &impl Host, mut report: impl FnMut(Done)) {
        let batches = group.iter().filter_map(|job| match job {
            Job::Commit { batch, .. } => Some(batch),
            _ => None,
        });
        let changes: Vec<Change<'_>> = batches.clone().flat_map(|batch| batch.changes()).collect();
        let reclaimed = self.reclaim();
        let outcomes = match &reclaimed {
            Ok(_) => self.commit(&changes, || host.pace()),
            Err(error) => {
                (changes.iter().filter(|change| change.clears))
                    .for_each(|change| self.room.failed_to_free(change.key));
                vec![Err(error.clone()); changes.len()]
            }
        };
        let (mut outcomes, mut started_over) = (outcomes.into_iter(), reclaimed == Ok(true));
        for batch in batches {
            report(Done::Committed {
                outcomes: outcomes.by_ref().take(batch.len()).collect(),
                started_over: std::mem::take(&mut started_over),
            });
        }
    }
}
