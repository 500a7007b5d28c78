//! A disk that can be filled.

use std::{fs, os::unix::fs::symlink, path::PathBuf};

use super::{Process, Sandbox, missing, require, wait_until};

/// A file system of 1 MiB in a mount namespace of its own, which needs no privilege and goes with
/// the shell that holds it.
pub struct SmallDisk {
    pub shell: Process,
    pub root: PathBuf,
}

impl SmallDisk {
    /// Puts a folder of the sandbox on it. `None` if the system does not allow that.
    pub fn under(sandbox: &Sandbox, folder: &str) -> Option<Self> {
        if !require("unshare") {
            return None;
        }
        fs::create_dir(sandbox.path("disk")).unwrap();
        let shell = sandbox.start(&mut sandbox.program("unshare", "--map-root-user --mount sh"));
        let root = PathBuf::from(format!("/proc/{}/cwd/disk", shell.pid()));
        let mut disk = Self { shell, root };
        if !disk.mount("-t tmpfs -o size=1m tmpfs disk") {
            missing("permission to mount in a user namespace");
            return None;
        }
        fs::create_dir(disk.root.join(folder)).unwrap();
        symlink(disk.root.join(folder), sandbox.path(folder)).unwrap();
        Some(disk)
    }

    pub fn mount(&mut self, arguments: &str) -> bool {
        let shell = &mut self.shell;
        let before = shell.stdout();
        shell.send(format!("mount {arguments} || exit; echo done\n"));
        wait_until("mount", || shell.stdout() != before || !shell.is_running());
        shell.stdout() != before
    }

    pub fn fill(&self) {
        fs::write(self.root.join("ballast"), vec![1; 2 << 20]).unwrap_err();
    }

    pub fn make_room(&self) {
        fs::remove_file(self.root.join("ballast")).unwrap();
    }
}
