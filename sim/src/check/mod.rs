//! Judges a history by the rules that the manual promises.

mod groups;
mod keys;
mod locks;
mod model;
mod progress;
mod renames;
mod search;
mod timeline;
mod violation;

use self::timeline::Timeline;
pub use self::violation::Violation;
use crate::{
    history::History,
    setup::{Setup, all_keys},
};

/// Gives how many keys could not be judged to the end.
pub fn check(history: &History, setup: &Setup) -> Result<usize, Violation> {
    let timeline = Timeline::new(history, setup);
    let mut unfinished = 0;
    for key in all_keys() {
        unfinished += usize::from(!keys::check(key, &timeline)?);
    }
    groups::check(&timeline)?;
    renames::check(&timeline)?;
    locks::check(history)?;
    progress::check(&timeline).map(|()| unfinished)
}
