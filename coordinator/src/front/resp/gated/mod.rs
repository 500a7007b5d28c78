//! Requests that take several steps: Lua scripts, RENAME, COPY and MSETNX, and a transaction that
//! has any of those.
//!
//! A `plan` says which keys a request has. Its `job` takes their gates and fetches their values
//! into a `scratch` space, where its `work` runs. What that has changed is then written back.

mod job;
mod plan;
mod scratch;
mod work;

pub use self::job::Job;
