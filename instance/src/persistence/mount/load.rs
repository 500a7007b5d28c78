//! Loading a mount point of either kind, and converting it to the other.
//!
//! `format` alone says which kind counts, and it changes in one step once the other kind is whole
//! and synced. While `converting` exists, whatever is of the kind that does not count is left over.

use std::path::PathBuf;

use redistinto_proto::{Code, Error, wire::Position};
use redistinto_store::{Cursor, Store};
use tracing::{info, warn};

use super::{
    folder::Mount,
    host::Host,
    log::{Replayed, Unplaced, replay},
    names::as_path,
    room::Room,
};
use crate::{
    disk::show,
    persistence::{
        batch::Change,
        changes::{clear, put_of, scan},
        job::{Done, Kept, Load, Loaded, Shelve},
        log_format::{
            frame::{self, Stamp},
            layout::{Append, Layout, Start, Sync},
        },
    },
    settings::Persistence,
};

const SLICE_BYTES: usize = 1 << 20;
const SLICE_FILES: usize = 512;
/// The most that a replay keeps of values that have no place, unless the store is small.
const UNPLACED_BYTES: u64 = 64 << 20;

/// Why a load gave no store.
enum Stop {
    Stopping,
    Unfit(Error),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

fn unfit(count: usize, needs: &str) -> Stop {
    Stop::Unfit(Code::NoSpace.error(format!(
        "{count} of the log's values do not fit, so the instance stays out of service. They need \
         {needs}. Restart the coordinator with that, or start the instance with --allow-shrink to \
         set them aside"
    )))
}

impl Mount {
    pub(super) fn load(&mut self, load: &Load, host: &mut impl Host) -> Done {
        match self.try_load(load, host) {
            Ok(loaded) => Done::Loaded(Ok(Some(Box::new(loaded)))),
            Err(Stop::Stopping) => Done::Loaded(Ok(None)),
            Err(Stop::Failed(error)) => Done::Loaded(Err(error)),
            Err(Stop::Unfit(error)) => Done::Unfit(error),
        }
    }

    fn try_load(&mut self, load: &Load, host: &mut impl Host) -> Result<Loaded, Stop> {
        let mut store = host.new_store(load.blueprint, load.seed)?;
        self.remove_leftovers()?;
        let (kept, stamp) = match self.has_log {
            true => self.load_log(&mut store, load, host)?,
            false => self.load_files(&mut store, load, host)?,
        };
        self.count_set_aside();
        if let Some(over) =
            (load.blueprint.memory).and_then(|it| store.memory().checked_sub(it + 1))
        {
            warn!(
                "the values take {} KiB more than --max-memory leaves for them, so a write must \
                 first replace that much, or is refused",
                (over + 1).div_ceil(1024)
            );
        }
        let is_exact = stamp.position.term != 0;
        let position = match kept {
            Kept::Files | Kept::Log { .. } if !is_exact => self.dumped_position()?,
            _ => stamp.position,
        };
        Ok(Loaded {
            store,
            kept,
            version: stamp.version,
            position,
            is_exact,
            set_aside: self.set_aside,
        })
    }

    fn load_files(
        &mut self,
        store: &mut Store,
        load: &Load,
        host: &impl Host,
    ) -> Result<(Kept, Stamp), Stop> {
        if load.persistence == Some(Persistence::None) {
            self.check_empty()?;
            return Ok((Kept::Nothing, Stamp::default()));
        }
        let version = self.reload(store, load.max_value_size, load.time, host)?;
        let stamp = Stamp {
            version: version.ok_or(Stop::Stopping)?,
            ..Stamp::default()
        };
        if load.persistence != Some(Persistence::Log) {
            return Ok((Kept::Files, stamp));
        }
        self.begin_conversion(store, Persistence::Log)?;
        let kept = self.write_log(store, stamp)?;
        self.set_format(true)?;
        self.remove_leftovers()?;
        Ok((kept, stamp))
    }

    fn load_log(
        &mut self,
        store: &mut Store,
        load: &Load,
        host: &impl Host,
    ) -> Result<(Kept, Stamp), Stop> {
        let began = host.now();
        let room = (load.blueprint.memory).map_or(UNPLACED_BYTES, |it| UNPLACED_BYTES.min(it / 16));
        let unplaced = Unplaced::within(room as usize);
        let (mut replayed, mut is_exact) = self.replay_log(store, unplaced, load, host)?;
        if !replayed.unplaced.has_all_bytes() {
            if let Some(needs) = replayed
                .unplaced
                .needs(store)
                .filter(|_| !load.allow_shrink)
            {
                return Err(unfit(replayed.unplaced.len(), &needs));
            }
            clear(store);
            (replayed, is_exact) = self.replay_log(store, replayed.unplaced.again(), load, host)?;
        }
        self.place_or_set_aside(store, &mut replayed.unplaced, load)?;
        if replayed.damage.is_some() {
            let copy = self.log().keep_copy()?;
            warn!(
                "the log is damaged, and only its start was loaded; it is kept in {}",
                show(&copy)
            );
        }
        let (values, root) = (store.usage().values, show(&self.paths.root));
        info!(
            "loaded {values} values from the log in {root} in {:.1?}",
            host.now() - began
        );
        let mut cursor = Cursor::default();
        while let Some(slot) = store.next_value(&mut cursor) {
            match load.persistence {
                Some(Persistence::Files) => store.mark_dumped(slot),
                _ => store.mark_unchanged(slot),
            }
        }
        let kept = match load.persistence {
            Some(Persistence::None) if values > 0 => return Err(self.has_values().into()),
            Some(Persistence::None) => self.convert_to_files(store, 0).map(|()| Kept::Nothing)?,
            Some(Persistence::Files) => {
                let position = std::mem::take(&mut replayed.stamp.position);
                if position.term != 0 {
                    self.set_dumped_position(position)?;
                }
                self.convert_to_files(store, replayed.stamp.version)?;
                Kept::Files
            }
            _ if is_exact => self.continue_log(&replayed)?,
            _ => self.write_log(store, replayed.stamp)?,
        };
        Ok((kept, replayed.stamp))
    }

    /// Also tells whether the store is then just what the log has.
    fn replay_log(
        &self,
        store: &mut Store,
        unplaced: Unplaced,
        load: &Load,
        host: &impl Host,
    ) -> Result<(Replayed, bool), Stop> {
        let mut replayed = replay(&self.log(), store, unplaced, host)?.ok_or(Stop::Stopping)?;
        if let Some(damage) = replayed.damage.clone().filter(|_| !load.allow_damage) {
            return Err(damage.into());
        }
        let is_exact = replayed.damage.is_none() && replayed.unplaced.is_empty();
        if !is_exact || load.persistence == Some(Persistence::None) {
            store.reclaim_expired(load.time, usize::MAX);
            store.drain_removals(|_| {});
            replayed.unplaced.drop_expired(load.time);
            replayed.stamp.position = Position::default();
        }
        Ok((replayed, is_exact))
    }

    fn continue_log(&self, replayed: &Replayed) -> Result<Kept, Error> {
        let Replayed {
            start, end, stamp, ..
        } = *replayed;
        let files = self.paths.disk.list_values(&self.paths.root)?.names().len();
        if files > 0 {
            let root = show(&self.paths.root);
            warn!("{root} has a log, so the {files} plain files in it are not loaded");
        }
        let log = self.log();
        let repaired = log.repair(start, stamp.synced.max(start.scanned), end);
        Ok(Kept::Log {
            layout: Layout::new(start.generation, end, self.paths.disk.size_limit()),
            first: start.first,
            full_at: log.full_at(end),
            failure: repaired.err(),
        })
    }

    fn place_or_set_aside(
        &mut self,
        store: &mut Store,
        unplaced: &mut Unplaced,
        load: &Load,
    ) -> Result<(), Stop> {
        unplaced.place(store);
        if unplaced.is_empty() {
            return Ok(());
        }
        let (count, needs) = (unplaced.len(), unplaced.needs(store));
        let needs = needs.unwrap_or_else(|| "a larger store".into());
        if !load.allow_shrink || !unplaced.has_all_bytes() {
            return Err(unfit(count, &needs));
        }
        let mut shelve = Shelve {
            is_first: true,
            puts: Vec::new(),
            reason: None,
        };
        for (index, (key, value)) in unplaced.values().enumerate() {
            put_of(key, value).pack(&mut shelve.puts);
            shelve.reason = (index + 1 == count).then(|| format!("they need {needs}"));
            if shelve.puts.len() >= SLICE_BYTES || shelve.reason.is_some() {
                self.shelve(&shelve)?;
                (shelve.is_first, shelve.puts) = (false, Vec::new());
            }
        }
        Ok(())
    }

    /// Writes a whole store as a new generation of the log, and makes that the one that counts.
    fn write_log(&mut self, store: &Store, stamp: Stamp) -> Result<Kept, Error> {
        let (log, disk) = (self.log(), &self.paths.disk);
        disk.own_folder(&log.path)?;
        disk.sync_folder(&self.paths.private)?;
        let layout = Layout::new(0, 0, disk.size_limit()).next_generation(log.end()?);
        let (mut cursor, mut open, mut end) = (Cursor::default(), None, layout.base);
        let mut append = |puts: &[u8]| {
            let (offset, mut bytes) = (end, Vec::new());
            end = frame::pack(&mut bytes, offset, Stamp { synced: 0, ..stamp }, puts);
            let syncs = false;
            log.append(
                &Append {
                    layout,
                    offset,
                    bytes,
                    syncs,
                },
                &mut open,
            )
            .map(|_| end)
        };
        let scanned = loop {
            let mut puts = Vec::new();
            let count = scan(store, &mut cursor, SLICE_BYTES, &mut puts);
            let scanned = append(&puts)?;
            if count == 0 {
                break scanned;
            }
        };
        // A tail that is cut off must not be the scan's.
        let (end, first, generation) = (append(&[])?, layout.base, layout.generation);
        let (range, start) = (
            first..end,
            Some(Start {
                generation,
                first,
                scanned,
            }),
        );
        let full_at = log.sync(&Sync {
            layout,
            range,
            start,
            checks: false,
        })?;
        Ok(Kept::Log {
            layout: Layout::new(generation, end, disk.size_limit()),
            first,
            full_at,
            failure: None,
        })
    }

    fn convert_to_files(&mut self, store: &Store, version: u64) -> Result<(), Error> {
        self.set_all_aside("they lay in a mount point that had a log")?;
        self.begin_conversion(store, Persistence::Files)?;
        self.room = Room::new(store.blueprint());
        let mut cursor = Cursor::default();
        let mut slots = std::iter::from_fn(|| store.next_value(&mut cursor)).peekable();
        while slots.peek().is_some() {
            let keyed = Vec::from_iter(slots.by_ref().take(SLICE_FILES).map(|slot| {
                let mut key = Vec::new();
                store.append_key(slot, &mut key);
                (key, store.value(slot))
            }));
            let changes = Vec::from_iter(keyed.iter().map(|(key, value)| Change {
                key,
                value: Some(*value),
                version,
                clears: false,
            }));
            if let Some(error) = self
                .commit(&changes, || {})
                .into_iter()
                .find_map(Result::err)
            {
                let _ = self.remove_leftovers();
                return Err(error);
            }
        }
        self.set_format(false)?;
        self.remove_leftovers()
    }

    fn marker(&self) -> PathBuf {
        self.paths.private.join("converting")
    }

    fn begin_conversion(&mut self, store: &Store, to: Persistence) -> Result<(), Error> {
        let (values, root) = (store.usage().values, show(&self.paths.root));
        if values > 0 {
            info!("converting the {values} values in {root} to --persistence {to}");
        }
        self.paths.disk.write(&self.marker(), b"")?;
        self.paths.disk.sync_folder(&self.paths.private)
    }

    fn remove_leftovers(&mut self) -> Result<(), Error> {
        let (disk, marker) = (self.paths.disk.clone(), self.marker());
        if disk.occupant(&marker)?.is_none() {
            return Ok(());
        }
        if self.has_log {
            for folder in [&self.paths.root, &self.paths.keys] {
                for name in disk.list_values(folder)?.names() {
                    disk.remove(&folder.join(as_path(name)))?;
                }
                disk.sync_values(folder)?;
            }
            self.diverted.clear();
            self.attributes.remove()?;
        } else {
            self.log().remove_all()?;
        }
        disk.remove(&marker)?;
        disk.sync_folder(&self.paths.private)
    }

    /// Refuses key files where there is to be no persistence.
    pub fn check_empty(&self) -> Result<(), Error> {
        match self.has_log || self.paths.disk.list_values(&self.paths.root)?.names().len() == 0 {
            true => Ok(()),
            false => Err(self.has_values()),
        }
    }

    fn has_values(&self) -> Error {
        Code::DiskError.error(format!(
            "{} has values, which --persistence none would let go out of date; give it an empty \
             --mount, or leave that option out",
            show(&self.paths.root)
        ))
    }
}
