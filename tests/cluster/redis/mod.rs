//! The Redis protocol.

mod against_redis;
mod clients;
mod framing;
mod rules;
