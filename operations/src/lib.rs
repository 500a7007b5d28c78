//! What each operation does to one key's value, with Redis's semantics. An instance runs this on
//! its store, and the coordinator on the values that a Lua script has fetched.
//!
//! It is private to the two servers, and can change in any release.
#![doc(hidden)]
#![allow(missing_docs)]

mod numbers;
mod place;
mod reads;
mod reply;
mod writes;

pub use self::{
    place::Place,
    reads::read,
    reply::{Reply, copy_of, owned},
    writes::{Edit, Write},
};
