//! The log of changes. Units are appended as they come, and a scan that is appended to the same log
//! makes all before it needless.

mod requests;
mod shrinking;
mod state;
mod writer;

pub(crate) use self::state::Log;
