//! Judges a history by the rules that the manual promises.

mod groups;
mod keys;
mod locks;
mod model;
mod progress;
mod search;
mod timeline;
mod violation;

use self::timeline::Timeline;
pub use self::violation::Violation;
use crate::{
    history::History,
    setup::{Setup, all_keys},
};

pub fn check(history: &History, setup: &Setup) -> Result<(), Violation> {
    let timeline = Timeline::new(history, setup);
    all_keys().try_for_each(|key| keys::check(key, &timeline))?;
    groups::check(&timeline)?;
    locks::check(history)?;
    progress::check(&timeline)
}
