//! The number by which a coordinator knows a mount point again, under any name and at any path.

use redistinto_proto::Error;
use tracing::warn;

use super::{paths::Paths, set_aside::Shelf};
use crate::disk::{Kind, failed, show};

const FILE: &str = "id";
/// More than a whole file has.
const READ_BYTES: u64 = 64;

/// Reads the id, or gives the folder `new_id`.
pub(super) fn establish(paths: &Paths, new_id: u64) -> Result<u64, Error> {
    let path = paths.private.join(FILE);
    if paths.disk.occupant(&path)? == Some(Kind::File) {
        let text = (paths.disk.read(&path, READ_BYTES)).map_err(failed("read", &path))?;
        let digits = str::from_utf8(text.trim_ascii()).unwrap_or_default();
        if let (16, Ok(id)) = (digits.len(), u64::from_str_radix(digits, 16)) {
            return Ok(id);
        }
        let copy = Shelf::default().copy_private(paths, &path, "")?;
        warn!(
            "{} is damaged, so the mount point gets a new id; a copy is kept as {}",
            show(&path),
            show(&copy)
        );
    }
    write(paths, new_id).map(|()| new_id)
}

pub(super) fn write(paths: &Paths, id: u64) -> Result<(), Error> {
    let (path, staged) = (paths.private.join(FILE), paths.staging.join(FILE));
    paths
        .disk
        .replace(&path, &staged, format!("{id:016x}\n").as_bytes())
}
