//! What a coordinator asks of the place that keeps its state.

use std::sync::Arc;

use redistinto_proto::Error;
use tracing::warn;

use crate::{
    model::{Change, MemberId, Roster, Saved},
    platform::Platform,
};

pub trait Metadata: Send {
    /// All that is saved. Where nothing is yet, its epoch is 0.
    fn load(&mut self) -> impl Future<Output = Result<Saved, Error>> + Send;

    /// Returns once the change would survive a crash. One that fails may have been saved, or may
    /// still be, but never after a later call has succeeded.
    fn save(&mut self, change: Arc<Change>) -> impl Future<Output = Result<(), Error>> + Send;
}

/// Reads the state, and saves the next epoch before anything is served under it.
pub async fn begin_epoch(
    metadata: &mut impl Metadata,
    platform: &dyn Platform,
) -> Result<Saved, Error> {
    let mut saved = metadata.load().await?;
    if saved.roster.epoch == 0 {
        saved.roster = Roster::new([platform.random()?, platform.random()?, platform.random()?]);
    }
    saved.roster.epoch += 1;
    metadata
        .save(Arc::new(Change::Roster(saved.roster.clone())))
        .await?;
    Ok(saved)
}

/// Begins the epoch after `highest`, which the state does not know of because it is an older copy.
///
/// The records of `inherited` are dropped first. Their members may have caught up and taken new
/// values since the copy was made, and a record must never touch those.
pub async fn adopt_epoch(
    metadata: &mut impl Metadata,
    highest: u64,
    inherited: &[MemberId],
) -> Result<Saved, Error> {
    let mut saved = metadata.load().await?;
    for (instance, member) in saved.roster.absentees() {
        if inherited.contains(&member) {
            warn!(
                instance,
                "the record of what it missed is out of date and is dropped, so old values may \
                 return with it"
            );
            metadata.save(Arc::new(Change::CaughtUp(member))).await?;
            saved.missed.remove(&member);
        }
    }
    saved.roster.epoch = saved.roster.epoch.max(highest).saturating_add(1);
    saved.roster.caught_up = saved.roster.epoch << 32;
    metadata
        .save(Arc::new(Change::Roster(saved.roster.clone())))
        .await?;
    Ok(saved)
}
