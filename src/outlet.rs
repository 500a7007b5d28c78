//! A server's standard output and standard error, each behind a queue and a thread of its own. A
//! reader that is blocked or gone then costs lines, which are counted, and nothing else.

use std::{
    collections::VecDeque,
    io::{self, Write},
    mem,
    sync::{
        Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

const MAX_QUEUED_BYTES: usize = 1 << 20;

/// How long a process that is ending waits for its last lines to be taken.
const PATIENCE: Duration = Duration::from_secs(1);

pub static STDOUT: Outlet = Outlet::new();
pub static STDERR: Outlet = Outlet::new();
pub static DROPPED: LazyLock<Arc<AtomicU64>> = LazyLock::new(Arc::default);

pub struct Outlet {
    is_open: AtomicBool,
    queue: Mutex<Queue>,
    changed: Condvar,
}

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// With those of the line that is being written.
    bytes: usize,
    /// Dropped lines that the log has yet to tell of.
    unreported: u64,
}

/// From now on, nothing that this process prints can hold it up.
pub fn open() -> io::Result<()> {
    STDOUT.open(io::stdout())?;
    open_log()
}

/// The same for standard error alone.
pub fn open_log() -> io::Result<()> {
    STDERR.open(io::stderr())
}

/// Gives what is queued a moment to be written.
pub fn drain() {
    for outlet in [&STDOUT, &STDERR] {
        let is_busy = |queue: &mut Queue| queue.bytes > 0;
        drop((outlet.changed).wait_timeout_while(outlet.queue(), PATIENCE, is_busy));
    }
}

impl Outlet {
    const fn new() -> Self {
        Self {
            is_open: AtomicBool::new(false),
            queue: Mutex::new(Queue {
                lines: VecDeque::new(),
                bytes: 0,
                unreported: 0,
            }),
            changed: Condvar::new(),
        }
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    /// Queues a whole line, or drops it.
    pub fn push(&self, line: &[u8]) {
        let mut queue = self.queue();
        if queue.bytes >= MAX_QUEUED_BYTES {
            return queue.count_dropped();
        }
        queue.bytes += line.len();
        queue.lines.push_back(line.into());
        self.changed.notify_all();
    }

    fn open(&'static self, mut stream: impl Write + Send + 'static) -> io::Result<()> {
        thread::Builder::new()
            .name("output".into())
            .spawn(move || {
                loop {
                    self.pass_on(&mut stream);
                }
            })?;
        self.is_open.store(true, Relaxed);
        Ok(())
    }

    fn pass_on(&self, stream: &mut impl Write) {
        let waited = (self.changed).wait_while(self.queue(), |queue| queue.lines.is_empty());
        let line = waited
            .unwrap_or_else(PoisonError::into_inner)
            .lines
            .pop_front();
        let line = line.unwrap_or_default();
        let written = stream.write_all(&line).and_then(|()| stream.flush());
        let mut queue = self.queue();
        queue.bytes -= line.len();
        self.changed.notify_all();
        if written.is_err() {
            queue.count_dropped();
        } else if queue.unreported > 0 && queue.lines.is_empty() {
            let lines = mem::take(&mut queue.unreported);
            drop(queue);
            tracing::warn!(
                lines,
                "log lines were dropped while they could not be written"
            );
        }
    }
}

impl Queue {
    fn count_dropped(&mut self) {
        self.unreported += 1;
        DROPPED.fetch_add(1, Relaxed);
    }
}

/// The log writes each of its lines in one call.
impl Write for &Outlet {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
