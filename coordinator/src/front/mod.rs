//! The three protocols. They translate, and hold no rules.

mod access;
pub mod grpc;
pub mod http;
pub mod listener;
pub mod local;
mod outflow;
pub mod resp;
