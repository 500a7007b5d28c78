//! What the disk's jobs need of the process that they run in.

use std::time::Duration;

use redistinto_proto::Error;
use redistinto_store::{Blueprint, Store};

use crate::persistence::job::setup_error;

pub trait Host {
    /// An empty store.
    fn new_store(&mut self, blueprint: Blueprint, seed: u64) -> Result<Store, Error> {
        Store::build(blueprint, seed).map_err(setup_error)
    }

    /// Called between the files of a commit.
    fn pace(&self) {}

    /// Whether a load is to be given up.
    fn is_stopping(&self) -> bool {
        false
    }

    /// A monotonic time. It serves only to log how a load gets on.
    fn now(&self) -> Duration {
        Duration::ZERO
    }
}

impl Host for () {}
