//! An instance's options.

use std::{path::PathBuf, time::Duration};

use clap::{Args, builder::TypedValueParser};
use redistinto_client::Target;
use redistinto_coordinator::Preset;
use redistinto_instance::{
    Algorithm, Config, DumpMode, Persistence, Replace, Replacement, Settings, SyncPolicy,
};

use super::{choices::one_of, client::Dial, presets, units};
use crate::failure::Failure;

#[derive(Args)]
pub struct InstanceOptions {
    /// Its identity in the cluster, whatever its address
    #[arg(long)]
    name: String,
    /// The folder that it dumps to and recovers from, created if missing
    #[arg(long, value_name = "DIR")]
    mount: PathBuf,
    /// Join this instance's shard as a replica; after the first join, roles change by themselves
    #[arg(long, value_name = "NAME")]
    replica_of: Option<String>,
    /// A set of defaults; give the coordinator the same
    #[arg(long, value_name = "NAME", value_parser = presets::parser())]
    preset: Option<Preset>,
    /// Which value makes room in a full store
    #[arg(long, value_name = "POLICY", default_value = "circular", value_parser = replacement())]
    replacement: Algorithm,
    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    pub dial: Dial,
}

// What `up` passes on to each of its instances.
#[derive(Args)]
pub struct StoreOptions {
    /// Which values may be replaced: those of one entry, any, or none
    #[arg(long, value_name = "WHICH", default_value = "atomic")]
    #[arg(value_parser = one_of::<Replace>(&["atomic", "any", "none"]))]
    replace: Replace,
    /// Space to keep free, so that writes seldom compact [default: 2 from 65,536 entries up, else 0]
    #[arg(long, value_name = "PERCENT", value_parser = units::percent)]
    headroom: Option<f64>,
    /// How values are kept: a file each, a log of changes, or not at all [default: what the mount point has, else files]
    #[arg(long, value_name = "KIND")]
    #[arg(value_parser = one_of::<Persistence>(&["files", "log", "none"]))]
    persistence: Option<Persistence>,
    /// How often the log is synced, or `always` for before each answer
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = sync_policy)]
    sync: SyncPolicy,
    /// Set aside the log's values that do not fit the store, instead of staying out of service
    #[arg(long)]
    allow_shrink: bool,
    /// Load a damaged log as far as it is intact, and lose the changes after that
    #[arg(long)]
    allow_damage: bool,
    /// How often key files are dumped; 0 or off for never
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = units::seconds_or_off)]
    dump_interval: Duration,
    /// Whether operations wait for a dump [default: background from 65,536 entries up, else pause]
    #[arg(long, value_name = "MODE")]
    #[arg(value_parser = one_of::<DumpMode>(&["background", "pause"]))]
    dump_mode: Option<DumpMode>,
    /// Keep the store in a named region that local processes can read
    #[arg(long, value_name = "NAME")]
    pub shared_memory: Option<String>,
    /// Let this group read the region too
    #[arg(long, value_name = "GROUP")]
    shared_memory_group: Option<String>,
}

pub fn replacement() -> impl TypedValueParser<Value = Algorithm> {
    one_of(&["circular", "lru", "bsu", "ttl", "s3fifo"])
}

fn sync_policy(text: &str) -> Result<SyncPolicy, String> {
    match text.trim().to_lowercase().as_str() {
        "always" => Ok(SyncPolicy::Always),
        "everysec" => Ok(SyncPolicy::Every(Duration::from_secs(1))),
        _ => (units::positive_seconds(text).map(SyncPolicy::Every))
            .map_err(|cause| format!("{cause}; or write `always`")),
    }
}

impl InstanceOptions {
    pub fn settings(self) -> Result<Settings, Failure> {
        let mut settings = self
            .store
            .settings(self.name, self.mount, self.dial.target()?);
        settings.algorithm = Some(self.replacement);
        settings.replica_of = self.replica_of.filter(units::is_on);
        Ok(settings)
    }
}

impl StoreOptions {
    pub fn settings(&self, name: String, mount: PathBuf, coordinator: Target) -> Settings {
        let mut settings = Settings::from(Config {
            name,
            mount,
            coordinator,
            replacement: Replacement::default(),
            replace: self.replace,
            headroom: self.headroom,
            dump_interval: Some(self.dump_interval).filter(|interval| !interval.is_zero()),
            dump_mode: self.dump_mode,
            shared_memory: self.shared_memory.clone().filter(units::is_on),
            shared_memory_group: self.shared_memory_group.clone(),
        });
        (settings.persistence, settings.sync) = (self.persistence, self.sync);
        (settings.allow_shrink, settings.allow_damage) = (self.allow_shrink, self.allow_damage);
        settings
    }
}
