//! `admin recover`: values that an instance has set aside are written back as a client would write
//! them. Each stays set aside until it is synced in its new place, so this can stop at any point.

use std::sync::Arc;

use redistinto_proto::{
    Error,
    link::v2::{AsidePage, AsideValue, ReadAside, ReleaseAside, call::Kind},
    v1,
    wire::{Action, Answer, Condition, Expiry, SetOptions},
};
use tracing::info;

use super::{cluster::Cluster, session::Session};

impl Cluster {
    pub async fn recover(self: &Arc<Self>, name: String) -> Result<v1::Recovered, Error> {
        // An instance that has not been seen may have a later value of any key.
        self.turn().check_all_seen()?;
        let (mut report, mut after) = (v1::Recovered::default(), None);
        loop {
            let max_value_size = self.config.max_value_size;
            let read = Kind::ReadAside(ReadAside {
                after,
                max_value_size,
            });
            let page: AsidePage = self.call(&name, read).await?;
            after = page.values.last().and_then(|last| last.place.clone());
            let Some(last) = &after else { break };
            let mut release = ReleaseAside {
                shelf: last.shelf,
                ..ReleaseAside::default()
            };
            for (value, outcome) in page.values.iter().zip(self.put_back(&page.values).await) {
                let names = value.place.iter().map(|place| place.name.clone());
                match outcome {
                    Ok(true) => release.restored.extend(names),
                    Ok(false) => release.outdated.extend(names),
                    Err(cause) => {
                        report.left += 1;
                        report.cause.get_or_insert(cause.into());
                    }
                }
            }
            report.recovered += release.restored.len() as u64;
            report.outdated += release.outdated.len() as u64;
            self.call::<()>(&name, Kind::ReleaseAside(release)).await?;
        }
        let (recovered, left) = (report.recovered, report.left);
        info!(
            instance = name,
            recovered, left, "recovered what was set aside"
        );
        report.name = name;
        Ok(report)
    }

    /// Tells for each value whether it is back and synced, or is out of date.
    async fn put_back(self: &Arc<Self>, values: &[AsideValue]) -> Vec<Result<bool, Error>> {
        let now = self.platform.now().unix_millis;
        let mut outcomes = Vec::from_iter(values.iter().map(|value| match &value.problem {
            Some(problem) => Err(problem.clone().into()),
            None => Ok(value.deadline.is_none_or(|deadline| deadline > now)),
        }));
        let tried = Vec::from_iter((0..values.len()).filter(|&i| outcomes[i] == Ok(true)));
        let mut session = Session::open(self);
        let writes = tried.iter().map(|&index| {
            let value = &values[index];
            let options = SetOptions {
                condition: Condition::IfMissing,
                expiry: value.deadline.map_or(Expiry::Never, Expiry::At),
                pin: value.pinned,
                return_old: false,
            };
            (&value.key[..], Action::Set(&value.data, options))
        });
        let written = session.fill(writes.collect()).await;
        // A value that is there already is synced too: an earlier run may have written it in vain.
        let stores = (tried.iter()).map(|&index| (&values[index].key[..], Action::Store));
        let stored = session.fill(stores.collect()).await;
        for ((index, written), stored) in tried.into_iter().zip(written).zip(stored) {
            let both = written.and_then(|written| Ok([written, stored?]));
            outcomes[index] = both.map(|both| both.iter().all(|it| *it == Answer::Number(1)));
        }
        outcomes
    }
}
