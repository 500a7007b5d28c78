//! The life of an instance: dial, load, serve, dial again, and dump at the end.

use std::time::{Duration, Instant};

use redistinto_proto::{Code, Error, check_instance_name, link::Hello};
use redistinto_store::{Geometry, SetupError, Store, Timestamp};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use crate::{
    Config,
    disk::Disk,
    dump::Phase,
    link::{Link, Outbox, Terms},
    mount::Mount,
    now, random,
    shard::Shard,
    shared_memory::Region,
};

const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_millis(400);
/// An attachment that ends sooner counts as a failed attempt, and does not reset the backoff.
const STEADY: Duration = Duration::from_secs(1);

pub(crate) struct Instance {
    config: Config,
    shutdown: CancellationToken,
    hello: Hello,
    disk: Disk,
    disk_ended: oneshot::Receiver<()>,
    region: Option<Region>,
    /// Absent until a coordinator has given the geometry.
    shard: Option<Shard>,
}

fn setup_error(error: SetupError) -> Error {
    match error {
        SetupError::Invalid(problem) => Code::Syntax.error(problem),
        SetupError::Memory(_) => {
            Code::NoSpace.error(format!("{error}; lower --entries or --entry-size"))
        }
    }
}

impl Instance {
    /// Claims all that is local, so that a mistake shows before anything is dialled.
    pub(crate) fn open(config: Config, shutdown: CancellationToken) -> Result<Self, Error> {
        check_instance_name(&config.name)?;
        config.policy().validate().map_err(setup_error)?;
        let group = config.shared_memory_group.as_deref();
        let region = config
            .shared_memory
            .as_deref()
            .map(|name| Region::claim(name, group))
            .transpose()?;
        let mount = Mount::open(&config.mount)?;
        let hello = Hello {
            name: config.name.clone(),
            incarnation: random(),
            replacement: config.replacement.to_string(),
            mount: mount.id(),
            ..Hello::default()
        };
        let (disk, disk_ended) = Disk::start(mount)?;
        Ok(Self {
            config,
            shutdown,
            hello,
            disk,
            disk_ended,
            region,
            shard: None,
        })
    }

    pub(crate) async fn run(mut self) -> Result<(), Error> {
        let served = self.serve().await;
        let dumped = self.close_shard().await;
        drop((self.shard, self.region, self.disk));
        let _ = self.disk_ended.await;
        served.and(dumped)
    }

    async fn serve(&mut self) -> Result<(), Error> {
        let shutdown = self.shutdown.clone();
        let (mut backoff, mut last_failure) = (Duration::ZERO, None);
        loop {
            let started = Instant::now();
            let failure = match shutdown.run_until_cancelled(self.dial(backoff)).await {
                None => return Ok(()),
                Some(Err(failure)) => failure,
                Some(Ok(link)) => match self.attach(link).await {
                    Ok(()) => return Ok(()),
                    Err(failure) if started.elapsed() < backoff + STEADY => failure,
                    Err(failure) => {
                        (backoff, last_failure) = (Duration::ZERO, None);
                        failure
                    }
                },
            };
            if failure.code != Code::Unreachable {
                return Err(failure);
            }
            if last_failure.as_ref() == Some(&failure) {
                debug!("{}", failure.message);
            } else {
                warn!("{}; dialling again", failure.message);
            }
            last_failure = Some(failure);
            backoff = (backoff * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
        }
    }

    async fn dial(&mut self, backoff: Duration) -> Result<Link, Error> {
        let dialling = async {
            tokio::time::sleep(backoff).await;
            Link::dial(&self.config.coordinator, &mut self.hello).await
        };
        let Some(shard) = &mut self.shard else {
            return dialling.await;
        };
        tokio::select! {
            link = dialling => link,
            never = shard.idle() => match never {},
        }
    }

    /// Serves one attachment. `Ok` means that the instance is to stop.
    async fn attach(&mut self, link: Link) -> Result<(), Error> {
        let Terms {
            geometry,
            max_value_size,
        } = link.terms();
        if self
            .shard
            .as_ref()
            .is_none_or(|shard| shard.store.geometry() != geometry)
        {
            self.rebuild(geometry, max_value_size).await?;
        }
        let Some(shard) = &mut self.shard else {
            return Ok(());
        };
        shard.max_value_size = max_value_size;
        info!(
            "{} joined the coordinator at {} with {} keys",
            self.config.name,
            link.address(),
            shard.store.usage().values
        );
        let outcome = link.serve(shard, &self.shutdown).await;
        shard.detach();
        outcome
    }

    /// Replaces the store with one of `geometry`, by way of the mount point. A shutdown meanwhile
    /// leaves none.
    async fn rebuild(&mut self, geometry: Geometry, max_value_size: u64) -> Result<(), Error> {
        if self.shard.is_some() {
            info!("the coordinator has other dimensions; reloading the store from the mount point");
            // The old store is the only copy of what did not reach the disk, so it stays until all has.
            self.close_shard()
                .await
                .map_err(|failure| Code::Unreachable.error(failure.message))?;
            self.shard = None;
        }
        let policy = self.config.policy();
        let store = match &mut self.region {
            Some(region) => {
                let mapping = region.map(Store::mapping_size(geometry).map_err(setup_error)?)?;
                Store::in_mapping(mapping, geometry, policy, random())
            }
            None => Store::new(geometry, policy, random()),
        };
        let (mut store, shutdown) = (store.map_err(setup_error)?, self.shutdown.clone());
        let loaded = self.disk.call(move |mount| {
            let whole = mount.reload(&mut store, max_value_size, now(), || {
                shutdown.is_cancelled()
            })?;
            Ok(whole.then_some(store))
        });
        self.shard = loaded
            .await?
            .map(|store| Shard::new(store, self.disk.clone(), &self.config, max_value_size));
        Ok(())
    }

    async fn close_shard(&mut self) -> Result<(), Error> {
        let Some(shard) = &mut self.shard else {
            return Ok(());
        };
        shard.store.vouch_until(Timestamp(0));
        while shard.expire_some(&mut Outbox::default()) {}
        let tally = shard.dump_now(Phase::EVERYTHING).await?;
        info!(
            "{} dumped: {} files written, {} removed",
            self.config.name, tally.written, tally.removed
        );
        Ok(())
    }
}
