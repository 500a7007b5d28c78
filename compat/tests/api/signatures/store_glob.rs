//! `redistinto_store::glob`.

use redistinto_store::glob::matches;

const _: fn(&[u8], &[u8]) -> bool = matches;
