//! One child process, whose output goes to files.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde_json::Value;

use super::wait_for;

/// A process that is killed when this is dropped.
pub struct Process {
    child: Child,
    command: String,
    stdout: PathBuf,
    stderr: PathBuf,
    /// Whether its output has been handed to the test, which then shows it if need be.
    collected: bool,
}

/// What a process left.
#[derive(Debug)]
pub struct Finished {
    /// Absent if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    pub raw_stdout: Vec<u8>,
    command: String,
}

impl Process {
    /// Starts it with an open standard input, and its output in `LOG.out` and `LOG.err`.
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let (stdout, stderr) = (log.with_extension("out"), log.with_extension("err"));
        let words = command
            .get_args()
            .take(40)
            .map(|word| word.to_string_lossy());
        let described = words.collect::<Vec<_>>().join(" ");
        let child = command
            .stdin(Stdio::piped())
            .stdout(File::create(&stdout).unwrap())
            .stderr(File::create(&stderr).unwrap())
            .spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")),
            command: described,
            stdout,
            stderr,
            collected: false,
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        text(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        text(&self.stderr)
    }

    /// Waits for its first line of output, as JSON.
    pub fn first_report(&mut self) -> Value {
        wait_for("a first line of output", || {
            let running = self.is_running();
            let stdout = self.stdout();
            let line = stdout.split_once('\n').map(|(line, _)| line);
            assert!(running || line.is_some(), "`{}` ended", self.command);
            line.map(|line| serde_json::from_str(line).unwrap())
        })
    }

    /// Writes to its standard input. One that has stopped reading is no failure.
    pub fn send(&mut self, input: impl AsRef<[u8]>) -> &mut Self {
        let _ = self.child.stdin.as_mut().unwrap().write_all(input.as_ref());
        self
    }

    /// Waits until it has logged this.
    #[track_caller]
    pub fn wait_for_log(&self, phrase: &str) {
        wait_for(&format!("{phrase:?} from `{}`", self.command), || {
            self.stderr().contains(phrase).then_some(())
        });
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been waited for, its id may be another's.
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    /// Returns once every thread has stopped, which can be well after the signal.
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
        let stopped = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let _ = waitid(WaitId::Pid(Pid::from_child(&self.child)), stopped);
    }

    pub fn thaw(&mut self) {
        self.signal(Signal::CONT);
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Asks it to stop with SIGTERM, and waits until it has.
    pub fn stop(&mut self) -> Finished {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Closes its standard input, and waits for its end.
    pub fn finish(&mut self) -> Finished {
        self.child.stdin = None;
        self.wait()
    }

    pub fn wait(&mut self) -> Finished {
        let what = format!("the end of `{}`", self.command);
        let status = wait_for(&what, || self.child.try_wait().unwrap());
        self.collected = true;
        Finished {
            code: status.code(),
            stdout: self.stdout(),
            stderr: self.stderr(),
            raw_stdout: fs::read(&self.stdout).unwrap(),
            command: self.command.clone(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() && !self.collected {
            let (stdout, stderr) = (self.stdout(), self.stderr());
            eprintln!("── {}\n{}{}", self.command, tail(&stdout), tail(&stderr));
        }
    }
}

impl Finished {
    /// Its standard output, having checked that it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        self.exited(0).stdout
    }

    #[track_caller]
    pub fn exited(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.story());
        self
    }

    /// Its standard output, as one JSON document.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("no JSON: {}", self.story()))
    }

    /// Checks its exit code, and that its standard error has each of these phrases.
    #[track_caller]
    pub fn failed(self, code: i32, phrases: &[&str]) {
        for phrase in phrases {
            assert!(
                self.stderr.contains(phrase),
                "no {phrase:?}: {}",
                self.story()
            );
        }
        self.exited(code);
    }

    fn story(&self) -> String {
        let (stdout, stderr) = (tail(&self.stdout), tail(&self.stderr));
        format!(
            "`{}` exited with {:?}\n{stdout}{stderr}",
            self.command, self.code
        )
    }
}

fn text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}

fn tail(text: &str) -> &str {
    let start = text.char_indices().nth_back(6000);
    &text[start.map_or(0, |(at, _)| at)..]
}
