//! The protocol's bytes, in and out. Nothing here knows a command.

pub mod output;
pub mod parser;
