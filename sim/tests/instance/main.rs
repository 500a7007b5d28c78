//! One instance on a fake disk, with the test as its coordinator and its clocks.

mod crashes;
mod driver;
mod history;
mod log;
mod rules;
mod tight_disks;
