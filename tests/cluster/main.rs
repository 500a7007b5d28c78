//! Real processes, driven from outside. One binary holds every topic, so that it is linked once.

mod harness;

mod access;
mod bad_input;
mod client;
mod commands;
mod compose;
mod deploy;
mod esi_suite;
mod explain;
mod faults;
mod histories;
mod http;
mod in_process;
mod link_versions;
mod log;
mod manual;
mod max_memory;
mod memory;
mod near_reads;
mod options;
mod overload;
mod presets;
mod readme;
mod recovery;
mod redis;
mod replicas;
mod scripts;
mod signals;
mod silent_clients;
mod stepping;
mod storage;
mod transfer;
mod typing;
mod up;
mod upgrade;
