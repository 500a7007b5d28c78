//! The `redistinto` binary.

fn main() {}
