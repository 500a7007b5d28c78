//! Setting aside the values of a log, in one file unless the size of files is limited.

use std::path::PathBuf;

use redistinto_proto::{Error, wire::Changes};

use super::{folder::Mount, names::PRIVATE_FOLDER, packed_shelf::VALUES, set_aside::Shelf};
use crate::{
    disk::{Access, failed, show},
    persistence::{
        job::Shelve,
        log_format::frame::{self, HEADER_BYTES, Stamp},
    },
};

impl Mount {
    /// Adds a slice to the staged file. That becomes a shelf after the last, or when it is full.
    pub(super) fn shelve(&mut self, slice: &Shelve) -> Result<(), Error> {
        if slice.is_first {
            self.shelved = (0, 0);
        }
        let (puts, limit) = (&slice.puts, self.paths.disk.size_limit());
        let (mut changes, mut taken, mut count) = (Changes::new(puts), 0..0, 0);
        while let Some(Ok(_)) = changes.next() {
            let end = puts.len() - changes.rest().len();
            if self.shelved.0 + (HEADER_BYTES + end - taken.start) as u64 >= limit {
                self.stage_puts(&puts[taken.clone()], count)?;
                self.close_shelf("more follow")?;
                (taken.start, count) = (taken.end, 0);
            }
            (taken.end, count) = (end, count + 1);
        }
        self.stage_puts(&puts[taken], count)?;
        (slice.reason.as_ref()).map_or(Ok(()), |reason| self.close_shelf(reason))
    }

    fn staged_puts(&self) -> PathBuf {
        self.paths.staging.join("values")
    }

    fn stage_puts(&mut self, puts: &[u8], count: u64) -> Result<(), Error> {
        let access = match self.shelved {
            _ if count == 0 => return Ok(()),
            (0, _) => Access::Overwrite,
            _ => Access::Write,
        };
        let (disk, staged) = (&self.paths.disk, self.staged_puts());
        let ((offset, earlier), mut bytes) = (self.shelved, Vec::new());
        let end = frame::pack(&mut bytes, offset, Stamp::default(), puts);
        let file = disk
            .open(&staged, access)
            .map_err(failed("create", &staged))?;
        disk.counted(file.write_at(&bytes, offset))
            .map_err(failed("write", &staged))?;
        disk.sync(&*file, &staged)?;
        self.shelved = (end, earlier + count);
        Ok(())
    }

    fn close_shelf(&mut self, remark: &str) -> Result<(), Error> {
        let (_, count @ 1..) = std::mem::take(&mut self.shelved) else {
            return Ok(());
        };
        let disk = &self.paths.disk;
        let folder = Shelf::default().folder(&self.paths)?.join(PRIVATE_FOLDER);
        disk.create_folders(&folder)?;
        disk.rename(
            &self.staged_puts(),
            &folder.join(format!("{VALUES}{count}")),
        )?;
        disk.sync_folder(&folder)?;
        tracing::warn!("set {count} values aside in {}: {remark}", show(&folder));
        Ok(())
    }
}
