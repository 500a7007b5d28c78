//! Every documented item, by module. It is the compiler that checks these: nothing here is called.

#![allow(
    dead_code,
    deprecated,
    clippy::type_complexity,
    clippy::too_many_arguments,
    clippy::result_large_err
)]

/// Compiles only if the type has these traits.
macro_rules! implements {
    ($type:ty: $($traits:tt)+) => {{
        fn check<T: $($traits)+>() {}
        check::<$type>();
    }};
}

mod client;
mod client_script;
mod client_shared_memory;
mod client_text;
mod coordinator;
mod instance;
mod proto;
mod proto_dial;
mod proto_key;
mod proto_link;
mod proto_link_services;
mod proto_v1;
mod proto_v1_services;
mod proto_wire;
mod store;
mod store_glob;

/// Serves every service, with only the methods that the release required.
#[derive(Debug)]
struct Refuser;

/// Stands for a value of exactly this type.
fn some<T>() -> T {
    unreachable!("signatures are compiled, not run")
}

fn is<T>(_: T) {}

/// A program may spawn the future on another thread.
fn sendable<F: Future + Send>(future: F) -> F {
    future
}
