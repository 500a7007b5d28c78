//! Doing the jobs that the engine gives the disk.

use redistinto_proto::Error;

use super::{folder::Mount, host::Host};
use crate::persistence::{
    batch::Change,
    job::{Done, Job},
    log_format::layout::{Append, Start},
};

impl Mount {
    /// Does `jobs` in order, and reports each. Commits that follow one another share their syncs.
    pub fn work(&mut self, jobs: &[Job], host: &mut impl Host, mut report: impl FnMut(Done)) {
        let is_commit = |job: &Job| matches!(job, Job::Commit { .. });
        for group in jobs.chunk_by(|a, b| is_commit(a) && is_commit(b)) {
            let done = match &group[0] {
                Job::Commit { .. } => {
                    self.commit_group(group, host, &mut report);
                    continue;
                }
                Job::Load(load) => self.load(load, host),
                Job::Version(key) => Done::Version(self.version_of(key)),
                Job::Mark(position) => Done::Marked(self.set_dumped_position(*position)),
                Job::Reclaim => Done::Reclaimed(self.reclaim()),
                Job::Append(append) => Done::Appended(self.append(append)),
                Job::Sync(sync) => Done::Synced(self.log().sync(sync)),
                Job::Call(call) => Done::Called(self.answer(call), self.set_aside),
                Job::SetAside(reason) => {
                    let outcome = self.set_all_aside(reason);
                    self.did_set_aside(outcome)
                }
                Job::Shelve(slice) => match self.shelve(slice) {
                    Ok(()) if slice.reason.is_none() => Done::Shelved,
                    outcome => self.did_set_aside(outcome),
                },
            };
            report(done);
        }
    }

    fn did_set_aside(&mut self, outcome: Result<(), Error>) -> Done {
        self.count_set_aside();
        Done::SetAside(outcome, self.set_aside)
    }

    fn append(&mut self, append: &Append) -> Result<Option<u64>, Error> {
        if append.offset == append.layout.generation {
            self.begin_generation(append.offset)?;
        }
        self.log().append(append, &mut self.segment)
    }

    /// Removes the attempts that failed, and gives a mount point that was emptied an empty log.
    fn begin_generation(&mut self, generation: u64) -> Result<(), Error> {
        self.segment = None;
        self.reclaim()?;
        let (log, before) = (self.log(), generation - 1);
        self.paths.disk.own_folder(&log.path)?;
        let start = match log.start()? {
            Some(start) if self.has_log && start.generation < generation => start,
            _ => {
                let start = Start {
                    generation: 0,
                    first: before,
                    scanned: before,
                };
                log.set_start(start)?;
                self.set_format(true).map(|()| start)?
            }
        };
        log.remove_other_generations(start)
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
