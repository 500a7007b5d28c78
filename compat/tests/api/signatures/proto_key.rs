//! `redistinto_proto::key`.

use std::borrow::Cow;

use redistinto_proto::{
    Error, key::DEFAULT_MAX_LENGTH, key::HIGHEST_MAX_LENGTH, key::check, key::from_text,
    key::length, key::printable, key::quoted, key::text,
};

const _: usize = DEFAULT_MAX_LENGTH;

const _: usize = HIGHEST_MAX_LENGTH;

const _: fn(&[u8]) -> usize = length;

const _: fn(&[u8], usize) -> Result<(), Error> = check;

const _: fn(&[u8]) -> Cow<'_, str> = text;

const _: fn(&str) -> Option<Vec<u8>> = from_text;

const _: fn(&[u8]) -> Cow<'_, str> = printable;

const _: fn(&[u8]) -> String = quoted;
