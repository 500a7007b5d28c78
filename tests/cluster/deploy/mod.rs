//! The files in `deploy/`: checked by their own tools, and started as they are written.

mod systemd;

use std::{fs, path::Path};

fn read(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy");
    fs::read_to_string(folder.join(name)).unwrap()
}
