//! Setting aside the values of a log, in one file.

use redistinto_proto::{Error, wire::Changes};

use super::{folder::Mount, names::PRIVATE_FOLDER, packed_shelf::VALUES, set_aside::Shelf};
use crate::{
    disk::{Access, failed, show},
    persistence::{
        job::Shelve,
        log_format::frame::{self, Stamp},
    },
};

impl Mount {
    /// Adds a slice to the staged file. The last one moves that to a new shelf.
    pub(super) fn shelve(&mut self, slice: &Shelve) -> Result<(), Error> {
        let (disk, staged) = (&self.paths.disk, self.paths.staging.join("values"));
        let (offset, count) = if slice.is_first { (0, 0) } else { self.shelved };
        let (mut bytes, count) = (Vec::new(), count + Changes::new(&slice.puts).count() as u64);
        let end = frame::pack(&mut bytes, offset, Stamp::default(), &slice.puts);
        let access = if slice.is_first {
            Access::Overwrite
        } else {
            Access::Write
        };
        let file = disk
            .open(&staged, access)
            .map_err(failed("create", &staged))?;
        disk.counted(file.write_at(&bytes, offset))
            .map_err(failed("write", &staged))?;
        disk.sync(&*file, &staged)?;
        self.shelved = (end, count);
        let Some(reason) = slice.reason.as_ref().filter(|_| count > 0) else {
            return Ok(());
        };
        let folder = Shelf::default().folder(&self.paths)?.join(PRIVATE_FOLDER);
        disk.create_folders(&folder)?;
        disk.rename(&staged, &folder.join(format!("{VALUES}{count}")))?;
        disk.sync_folder(&folder)?;
        tracing::warn!("set {count} values aside in {}: {reason}", show(&folder));
        Ok(())
    }
}
