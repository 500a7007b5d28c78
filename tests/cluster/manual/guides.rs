//! Runs the `console` blocks of the manual, a page at a time, and compares what they print.
//!
//! - A line that starts with `$ ` is a command for `sh`, and goes on after a line that ends in `\`.
//!   The lines below it are its standard output and error. It may fail only if they say `error`.
//! - `…` stands for any text in a line, and by itself for any lines. Runs of spaces count as one.
//! - A command that ends in `&` stays running, and the lines below it are the start of its standard
//!   output. `kill %N` and `wait %N` go by the shell's job numbers, and wait for the job's end.
//! - `export` holds for the rest of the page. The commands in [`POLLED`] are repeated until they match.
//! - Any other block whose first line is a comment with only a file's name is saved as that file.
//!
//! A page runs in a folder of its own, with a copy of `examples/`. The usual ports become free ones.

use std::{collections::BTreeMap, fs, time::Instant};

use rustix::process::Signal;

use super::{pages_in, read};
use crate::harness::{PATIENCE, Process, Relocation, Sandbox, missing, require, wait_for};

/// They only look, and a reader too would ask again while a server starts.
const POLLED: [&str; 3] = [
    "redistinto admin instances",
    "redistinto admin scripts",
    "curl",
];

/// The programs that a page may need, each with arguments that fail if a library is missing.
const PEERS: [(&str, &str); 10] = [
    ("redis-cli", "--version"),
    ("redis-server", "--version"),
    ("curl", "--version"),
    ("openssl", "version"),
    ("etcd", "--version"),
    ("gzip", "--version"),
    ("python3", "-c 'import django, redis'"),
    ("ruby", "-r redis -r active_support -e ''"),
    ("php", "--ri redis"),
    ("node", "-e 'require(\"redis\")'"),
];

/// Where Debian's packages put Node's modules.
const NODE_PATH: &str = "/usr/share/nodejs";

/// The folders that the guide to upgrading starts from.
const RELEASED_CLUSTER: &str = "tests/fixtures/0.1.0";

const DEFAULTS: &str = "export REDISTINTO_COORDINATOR=127.0.0.1:7380 REDISTINTO_LISTEN=127.0.0.1:7380 \
    REDISTINTO_RESP_LISTEN=127.0.0.1:7379 REDISTINTO_HTTP_LISTEN=127.0.0.1:7381 no_proxy='*'\n";

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {
        const PAGES: &[&str] = &[$($path),*];
        $(#[test] fn $name() { follow($path) })*
    };
}

pages! {
    alerts: "docs/guides/alerts.md",
    backups: "docs/guides/backups.md",
    cache: "docs/guides/cache.md",
    errors: "docs/guides/errors.md",
    from_redis: "docs/guides/from-redis.md",
    locks: "docs/guides/locks.md",
    machines: "docs/guides/machines.md",
    recovery: "docs/guides/recovery.md",
    replicas: "docs/guides/replicas.md",
    security: "docs/guides/security.md",
    sizing: "docs/guides/sizing.md",
    standbys: "docs/guides/standbys.md",
    upgrade: "docs/guides/upgrade.md",
    course: "docs/course.md",
    key_files: "docs/dump-and-recovery.md",
    lua: "docs/lua.md",
    scripts: "docs/scripts.md",
}

enum Step {
    Save { name: String, content: String },
    Run { command: String, expected: String },
}

fn steps(page: &str) -> Vec<Step> {
    let mut steps = Vec::new();
    for block in page.split("\n```").skip(1).step_by(2) {
        let (language, content) = block.split_once('\n').unwrap_or_default();
        if language == "console" {
            let content = format!("\n{}", content.replace("\\\n", ""));
            steps.extend(content.split("\n$ ").skip(1).map(|step| {
                let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
                let command = command.split("  #").next().unwrap_or_default().trim();
                let (command, expected) = (command.into(), expected.into());
                Step::Run { command, expected }
            }));
        } else if let Some(name) = file_name(content) {
            let (name, content) = (name.into(), format!("{content}\n"));
            steps.push(Step::Save { name, content });
        }
    }
    steps
}

fn file_name(block: &str) -> Option<&str> {
    let line = block.lines().next()?;
    let mut markers = ["# ", "// ", "-- ", "; ", "<?php // "].into_iter();
    let name = markers.find_map(|marker| line.strip_prefix(marker))?;
    (name.contains('.') && !name.contains([' ', '/'])).then_some(name)
}

fn matches(expected: &str, printed: &str) -> bool {
    let lines = |text: &str| {
        let squeezed = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
        Vec::from_iter(text.trim_end().lines().map(squeezed))
    };
    lines_match(&lines(expected), &lines(printed))
}

fn lines_match(expected: &[String], printed: &[String]) -> bool {
    match (expected, printed) {
        ([], _) => printed.is_empty(),
        ([any, rest @ ..], _) if any == "…" => {
            (0..=printed.len()).any(|skipped| lines_match(rest, &printed[skipped..]))
        }
        ([pattern, rest @ ..], [line, more @ ..]) => {
            line_matches(pattern, line) && lines_match(rest, more)
        }
        _ => false,
    }
}

fn line_matches(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('…') else {
        return pattern == line;
    };
    line.strip_prefix(start).is_some_and(|line| {
        (0..=line.len()).any(|at| line.get(at..).is_some_and(|end| line_matches(rest, end)))
    })
}

/// A reader's terminal.
struct Terminal {
    jobs: BTreeMap<usize, Process>,
    exports: String,
    relocation: Relocation,
    sandbox: Sandbox,
}

impl Terminal {
    fn start(&self, command: &str) -> Process {
        // Its replies look different on a terminal than in a pipe.
        let style = if command.contains(" | ") {
            ""
        } else {
            "--no-raw "
        };
        let script = (self.exports.clone() + command)
            .replace("redis-cli ", &format!("redis-cli -h 127.0.0.1 {style}"))
            .replace("redis-server ", "redis-server --bind 127.0.0.1 ");
        let mut shell = self.sandbox.program("sh", "-c");
        shell.arg(self.relocation.apply(&script));
        shell.env("PATH", Relocation::path());
        shell.env("HOME", self.sandbox.path(""));
        self.sandbox.start(shell.env("NODE_PATH", NODE_PATH))
    }

    fn enter(&mut self, command: &str, expected: &str) {
        if command.starts_with("export ") {
            self.exports += &format!("{command}\n");
        } else if let Some(command) = command.strip_suffix(" &") {
            self.start_job(command, expected);
        } else if let Some((verb @ ("kill" | "kill -9" | "wait"), job)) = command.split_once(" %") {
            let mut job = self.jobs.remove(&job.parse().unwrap()).unwrap();
            match verb {
                "kill -9" => job.kill(),
                "kill" => _ = job.stop().exited(0),
                _ => _ = job.wait().exited(0),
            }
        } else {
            let is_polled = POLLED.iter().any(|start| command.starts_with(start));
            self.until_it_prints(command, expected, || {
                let ended = self.start(&format!("exec 2>&1; {command}")).finish();
                let may_pass = ended.code == Some(0) || expected.contains("error");
                (ended.stdout, may_pass, is_polled)
            });
        }
    }

    fn start_job(&mut self, command: &str, expected: &str) {
        let mut job = self.start(&format!("exec {command}"));
        let start = format!("{}\n…", expected.trim_end());
        self.until_it_prints(command, start.trim_start(), || {
            let is_running = job.is_running();
            (job.stdout(), true, is_running)
        });
        let last = self.jobs.keys().last().copied().unwrap_or(0);
        self.jobs.insert(last + 1, job);
    }

    /// `look` gives the output, whether the exit code is right, and whether to look again.
    fn until_it_prints(
        &self,
        command: &str,
        expected: &str,
        mut look: impl FnMut() -> (String, bool, bool),
    ) {
        let start = Instant::now();
        wait_for(command, || {
            let (printed, may_pass, may_change) = look();
            let printed = self.relocation.undo(&printed);
            let passes = may_pass && matches(expected, &printed);
            let verb = if may_pass { "printed" } else { "failed with" };
            assert!(
                passes || may_change && start.elapsed() < PATIENCE / 2,
                "$ {command}\n── {verb}\n{printed}\n── and the page has\n{expected}"
            );
            passes.then_some(())
        });
    }

    fn has_peers(&self, steps: &[Step]) -> bool {
        let uses = |program: &str| {
            steps.iter().any(|step| {
                matches!(step, Step::Run { command, .. } if command.split(' ').any(|it| it == program))
            })
        };
        let mut needed = PEERS.iter().filter(|(program, _)| uses(program));
        needed.all(|(program, probe)| {
            require(program) && {
                let mut probe = self.sandbox.program(program, probe);
                let mut probe = self.sandbox.start(probe.env("NODE_PATH", NODE_PATH));
                let works = probe.finish().code == Some(0);
                if !works {
                    missing(&format!("a library for {program}"));
                }
                works
            }
        })
    }
}

impl Drop for Terminal {
    /// The last job goes first, and `up` takes its servers with it, before their folder goes.
    fn drop(&mut self) {
        for job in self.jobs.values_mut().rev() {
            job.signal(Signal::TERM);
            wait_for("a job's end", || (!job.is_running()).then_some(()));
        }
    }
}

fn follow(page: &str) {
    let steps = steps(&read(page));
    assert!(!steps.is_empty(), "{page} has no commands");
    let mut terminal = Terminal {
        jobs: BTreeMap::new(),
        exports: DEFAULTS.into(),
        relocation: Relocation::new(),
        sandbox: Sandbox::new(),
    };
    if !terminal.has_peers(&steps) {
        return;
    }
    let sandbox = &terminal.sandbox;
    sandbox.import("examples");
    if page.ends_with("upgrade.md") {
        sandbox.import(RELEASED_CLUSTER);
        fs::rename(sandbox.path(RELEASED_CLUSTER), sandbox.path("cluster")).unwrap();
    }
    for step in steps {
        match step {
            Step::Save { name, content } => {
                (terminal.sandbox).write(&name, terminal.relocation.apply(&content));
            }
            Step::Run { command, expected } => terminal.enter(&command, &expected),
        }
    }
}

#[test]
fn every_guide_with_commands_is_followed() {
    for page in pages_in("docs/guides") {
        let has_commands = read(&page).contains("```console");
        assert!(!has_commands || PAGES.contains(&&*page), "{page}");
    }
}

#[test]
fn only_the_marked_parts_of_an_output_may_differ() {
    assert!(matches("a … c\n…\nz", "a  b b  c\nd\ne\nz\n"));
    assert!(matches("…", "") && matches("", "\n"));
    for wrong in ["a b", "a b c d", "a b c\nd", "x\na b c", ""] {
        assert!(!matches("a … c", wrong), "{wrong}");
    }
}
