//! Results as text for people. Keys, values and names are escaped before they reach a terminal.

pub mod explanation;
pub mod instances;
pub mod locks;
pub mod map;
mod picture;
pub mod transcript;
pub mod transfer;
pub mod words;
