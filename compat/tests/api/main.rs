//! A program that uses the whole documented Rust API of release 0.1.0 (commit 166ceab), as a user's
//! may: it builds public structs by literal, matches enums exhaustively and implements the services.
//!
//! This test is never edited to make a change pass. If it fails, the change breaks users' programs:
//! wrap the released type instead of widening it.

mod behaviour;
mod signatures;
