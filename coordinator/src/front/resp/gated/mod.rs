//! Requests that take several steps: Lua scripts, RENAME, COPY and MSETNX, and a transaction that
//! has any of those.
//!
//! A `plan` says which keys a request has. Its `job` takes their gates and fetches their values
//! into a `scratch` space, where its `work` runs. Its `commit` then writes back what that has
//! changed, in `rounds`.

mod commit;
mod draft;
mod entry;
mod job;
mod offload;
mod plan;
mod rounds;
mod scratch;
mod work;

pub use self::job::Job;
