//! `redistinto_instance`.

use std::{
    fmt::{Debug, Display},
    path::PathBuf,
    str::FromStr,
    time::Duration,
};

use redistinto_instance::{Config, DumpMode, run};
use redistinto_proto::{Error, dial};
use tokio_util::sync::CancellationToken;

use crate::signatures::{sendable, some};

fn config() {
    implements!(Config: Send + Sync + Clone + Debug);
    let _ = Config {
        name: some::<String>(),
        mount: some::<PathBuf>(),
        coordinator: some::<dial::Target>(),
        replacement: some::<redistinto_store::Replacement>(),
        replace: some::<redistinto_store::Replace>(),
        headroom: some::<Option<f64>>(),
        dump_interval: some::<Option<Duration>>(),
        dump_mode: some::<Option<DumpMode>>(),
        shared_memory: some::<Option<String>>(),
        shared_memory_group: some::<Option<String>>(),
    };
}

fn dump_mode() {
    implements!(DumpMode: Send + Sync + Copy + Debug + Eq + Display + FromStr<Err = redistinto_store::UnknownChoice>);
    match some::<DumpMode>() {
        DumpMode::Background => {}
        DumpMode::Pause => {}
    }
}

async fn call_run(config: Config, shutdown: CancellationToken) -> Result<(), Error> {
    sendable(run(config, shutdown)).await
}

const _: fn(redistinto_instance::Replace) -> redistinto_store::Replace = |same| same;

const _: fn(redistinto_instance::Replacement) -> redistinto_store::Replacement = |same| same;
