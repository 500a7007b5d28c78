//! The number by which a coordinator knows a mount point again, under any name and at any path.

use std::{fs::File, io::Read};

use redistinto_proto::Error;
use tracing::warn;

use super::{
    Paths,
    files::{self, Occupant, failed, show},
    set_aside::Shelf,
};

const FILE: &str = "id";
/// More than a whole file has.
const READ_BYTES: u64 = 64;

/// Reads the id, or gives the folder one.
pub(super) fn establish(paths: &Paths) -> Result<u64, Error> {
    let path = paths.private.join(FILE);
    if files::occupant(&path)? == Occupant::File {
        let mut text = Vec::new();
        (File::open(&path).and_then(|file| file.take(READ_BYTES).read_to_end(&mut text)))
            .map_err(failed("read", &path))?;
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
    let id = crate::random();
    write(paths, id).map(|()| id)
}

pub(super) fn write(paths: &Paths, id: u64) -> Result<(), Error> {
    let (path, staged) = (paths.private.join(FILE), paths.staging.join(FILE));
    files::replace(&path, &staged, format!("{id:016x}\n").as_bytes())
}
