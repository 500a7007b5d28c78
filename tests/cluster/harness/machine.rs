//! A server's own machine, whose clock can be wrong and whose disk can be slow or hang. It is a
//! preloaded library, `machine.c`, and needs no privilege.

use std::{fs, path::PathBuf, process::Command};

use super::{Sandbox, missing, require, wait_until};

pub struct Machine(PathBuf);

impl Machine {
    /// The instance of this name, or every `coordinator`, runs on it from its next start. `None` if
    /// the test must return.
    pub fn of(server: &str, sandbox: &Sandbox) -> Option<Self> {
        if !cfg!(all(
            target_os = "linux",
            target_env = "gnu",
            target_pointer_width = "64"
        )) {
            missing("64-bit Linux with glibc");
            return None;
        }
        if !require("cc") {
            return None;
        }
        let source = format!("machines/{server}/machine.c");
        sandbox.write(&source, include_str!("machine.c"));
        let arguments = format!("-shared -fPIC -o machines/{server}/machine.so {source}");
        let mut compile = sandbox.program("cc", &arguments);
        sandbox.start(&mut compile).finish().ok();
        Some(Self(sandbox.path("machines").join(server)))
    }

    /// Puts a server on its machine, if it has one.
    pub(super) fn host(server: &str, sandbox: &Sandbox, command: &mut Command) {
        let folder = sandbox.path("machines").join(server);
        if folder.exists() {
            command.env("LD_PRELOAD", folder.join("machine.so"));
            command.env("TEST_MACHINE", folder);
        }
    }

    /// Sets the wall clock ahead, or back, from the server's next start.
    pub fn skew_clock(&self, seconds: i64) {
        fs::write(self.0.join("skew"), seconds.to_string()).unwrap();
    }

    /// Each new file takes 10 ms.
    pub fn slow_disk(&self) {
        fs::write(self.0.join("slow"), "").unwrap();
    }

    /// Each new file waits for [`Self::mend`].
    pub fn hang_disk(&self) {
        fs::write(self.0.join("hung"), "").unwrap();
    }

    /// A read from a socket whose input starts with `ECHO` waits for [`Self::mend`].
    pub fn hang_read_of_echo(&self) {
        fs::write(self.0.join("hung-echo"), "").unwrap();
    }

    /// Waits until one of those has held the server up.
    pub fn wait_until_held_up(&self) {
        wait_until("the server to be held up", || {
            self.0.join("held-up").exists()
        });
    }

    pub fn mend(&self) {
        for fault in ["slow", "hung", "hung-echo"] {
            let _ = fs::remove_file(self.0.join(fault));
        }
    }
}
