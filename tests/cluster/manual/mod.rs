//! The manual: its commands print what it says, and its links lead somewhere.

mod coverage;
mod guides;
mod links;

use std::{
    fs,
    path::{Path, PathBuf},
};

fn in_project(path: impl AsRef<Path>) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(in_project(path)).unwrap()
}

/// The paths of the Markdown files in one folder of the project.
fn pages_in(folder: &str) -> Vec<String> {
    let files = fs::read_dir(in_project(folder)).into_iter().flatten();
    let paths = files.map(|file| format!("{folder}/{}", file.unwrap().file_name().display()));
    paths.filter(|path| path.ends_with(".md")).collect()
}

fn all_pages() -> Vec<String> {
    let readme = vec!["README.md".into()];
    [readme, pages_in("docs"), pages_in("docs/guides")].concat()
}
