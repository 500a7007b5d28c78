//! `redistinto_proto`.

use std::{
    fmt::{Debug, Display},
    hash::Hash,
};

use redistinto_proto::{
    Code, DESCRIPTORS, Error, SCRIPT_WINDOW_BYTES, SCRIPT_WINDOW_STATEMENTS, check_instance_name,
    unix_millis, v1, wire,
};

use crate::signatures::some;

fn code() {
    implements!(Code: Send + Sync + Copy + Debug + Eq + Hash + Display);
    let _ = Code::KeyTooLong;
    let _ = Code::KeyNotFound;
    let _ = Code::KeyNotLocked;
    let _ = Code::KeyInaccessible;
    let _ = Code::KeyLocked;
    let _ = Code::NoSpace;
    let _ = Code::ValueTooLarge;
    let _ = Code::NoInstances;
    let _ = Code::Syntax;
    let _ = Code::Deadlock;
    let _ = Code::Killed;
    let _ = Code::NoSuchScript;
    let _ = Code::NoSuchInstance;
    let _ = Code::InvalidValue;
    let _ = Code::Unauthorized;
    let _ = Code::Busy;
    let _ = Code::DiskError;
    let _ = Code::Unreachable;
    let _ = Code::OutcomeUnknown;
    let _ = Code::Internal;
    let _: fn(Code) -> &'static str = Code::name;
    let _: fn(&str) -> Code = Code::from_name;
}

fn code_error(this: Code, message: impl Into<String>) -> Error {
    Code::error(this, message)
}

fn error() {
    implements!(Error: Send + Sync + Clone + Debug + Eq + std::error::Error + Display + From<v1::Error> + From<tonic::Status>);
    let _ = Error {
        code: some::<Code>(),
        message: some::<String>(),
    };
    implements!(v1::Error: From<Error>);
    implements!(tonic::Status: From<Error>);
    implements!(wire::Answer: From<Error>);
}

const _: &[u8] = DESCRIPTORS;

const _: usize = SCRIPT_WINDOW_STATEMENTS;

const _: usize = SCRIPT_WINDOW_BYTES;

const _: fn(&str) -> Result<(), Error> = check_instance_name;

const _: fn() -> u64 = unix_millis;
