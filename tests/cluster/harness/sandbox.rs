//! A temporary folder in which to run the binary, untouched by the user's own settings.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU32, Ordering},
};

use tempfile::TempDir;

use super::{Finished, Process, require};

pub struct Sandbox {
    folder: TempDir,
    started: AtomicU32,
    drops_privileges: bool,
}

impl Sandbox {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new()
            .prefix("redistinto-")
            .tempdir()
            .unwrap();
        fs::create_dir(folder.path().join("logs")).unwrap();
        Self {
            folder,
            started: AtomicU32::new(0),
            drops_privileges: false,
        }
    }

    /// One in which permissions bind the binary even if the tests run as root. `None` if the test
    /// must return.
    pub fn unprivileged() -> Option<Self> {
        let drops_privileges = rustix::process::geteuid().is_root();
        (!drops_privileges || require("setpriv")).then(|| Self {
            drops_privileges,
            ..Self::new()
        })
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Copies a file or a folder of the project to the same place here.
    pub fn import(&self, name: &str) {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(name);
        match fs::read_dir(&source) {
            Ok(files) => files.flatten().for_each(|file| {
                self.import(&format!("{name}/{}", file.file_name().to_string_lossy()));
            }),
            Err(_) => self.write(name, fs::read(source).unwrap()),
        }
    }

    /// The binary with these arguments, for a test that has more to add.
    pub fn command(&self, arguments: &str) -> Command {
        let binary = env!("CARGO_BIN_EXE_redistinto");
        let mut command = if self.drops_privileges {
            let none = "--bounding-set=-all --inh-caps=-all";
            self.program("setpriv", &format!("{none} '{binary}' {arguments}"))
        } else {
            self.program(binary, arguments)
        };
        command.env("HOME", self.folder.path());
        command
    }

    /// Any program with these arguments.
    pub fn program(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(shlex::split(arguments).unwrap())
            .current_dir(self.folder.path());
        for (variable, _) in env::vars_os() {
            if variable.to_string_lossy().starts_with("REDISTINTO_") {
                command.env_remove(variable);
            }
        }
        command
    }

    pub fn start(&self, command: &mut Command) -> Process {
        let number = self.started.fetch_add(1, Ordering::Relaxed);
        Process::start(command, &self.path(format!("logs/{number}")))
    }

    /// Starts the binary, and leaves it running.
    pub fn spawn(&self, arguments: &str) -> Process {
        self.start(&mut self.command(arguments))
    }

    /// Runs the binary to its end.
    pub fn run(&self, arguments: &str) -> Finished {
        self.spawn(arguments).finish()
    }
}
