//! Real processes, driven from outside. One binary holds every topic, so that it is linked once.

mod harness;

mod bad_input;
mod client;
mod commands;
mod compose;
mod esi_suite;
mod near_reads;
mod options;
mod recovery;
mod redis;
mod scripts;
mod storage;
mod up;
