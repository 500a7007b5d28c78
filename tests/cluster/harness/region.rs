//! A shared-memory name of one test's own.

use std::{fs, path::PathBuf};

/// What a killed instance leaves under it is removed.
pub struct Region(pub String);

impl Region {
    pub fn new(test: &str) -> Self {
        Self(format!("redistinto-test-{}-{test}", std::process::id()))
    }

    pub fn path(&self) -> PathBuf {
        PathBuf::from("/dev/shm").join(&self.0)
    }

    pub fn option(&self) -> String {
        format!("--shared-memory {}", self.0)
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.path());
    }
}
