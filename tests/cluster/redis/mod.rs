//! The Redis protocol.

mod against_redis;
mod applications;
mod clients;
mod databases;
mod framing;
mod lua;
mod lua_limits;
mod renames;
mod rules;
mod server;
