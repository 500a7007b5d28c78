//! Lua 5.1 as Redis offers it. It knows nothing of the cluster: a [`Host`] runs its commands.

mod arguments;
mod bit;
mod cache;
mod json;
mod loops;
mod pattern;
mod redis;
mod run;
mod sandbox;
mod strings;
mod values;
mod vm;

pub use self::{
    cache::{Cache, Script},
    run::{Host, Log, Stop},
    vm::{Call, Vm},
};
