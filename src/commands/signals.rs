//! What signals do to a server, and to `up`. None that is ordinarily sent ends one without its dump.

use std::{fs, future::pending, io, sync::Arc, thread};

use futures_util::future::select_all;
use libc::c_int;
use tokio::signal::unix::{Signal, signal};
use tokio_util::sync::CancellationToken;
use tracing::{error, info};

use super::{process::cannot_start, systemd};
use crate::failure::Failure;

/// These ask for a clean stop. Ctrl-C's is first. SIGXCPU comes shortly before a SIGKILL.
const STOPPING: &[c_int] = &[
    libc::SIGINT,
    libc::SIGTERM,
    libc::SIGQUIT,
    libc::SIGXCPU,
    #[cfg(target_os = "linux")]
    libc::SIGPWR,
];

/// Without SIGXFSZ, a write past the limit on file size fails like any other. Rust ignores SIGPIPE.
const IGNORED: &[c_int] = &[
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGALRM,
    libc::SIGVTALRM,
    libc::SIGPROF,
    libc::SIGIO,
    libc::SIGXFSZ,
    #[cfg(target_os = "linux")]
    libc::SIGSTKFLT,
];

/// From now on the signal does nothing by itself, even once this is dropped.
fn listen(number: c_int) -> Result<Signal, Failure> {
    signal(number.into()).map_err(cannot_start)
}

/// The signals that ask for a clean stop.
pub struct StopSignals(Vec<Signal>);

impl StopSignals {
    /// It also disarms those that mean nothing here.
    pub fn listen() -> Result<Self, Failure> {
        let ignored = IGNORED.iter().copied();
        #[cfg(target_os = "linux")]
        let ignored = ignored.chain(libc::SIGRTMIN()..=libc::SIGRTMAX());
        // An emulator or a debugger may keep some for itself.
        ignored.for_each(|number| drop(listen(number)));
        let stopping = STOPPING.iter().copied().map(listen);
        Ok(Self(stopping.collect::<Result<_, _>>()?))
    }

    pub async fn next(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }

    /// Waits for Ctrl-C. The kernel and supervisors repeat the other signals by themselves.
    pub async fn interrupt(&mut self) {
        self.0[0].recv().await;
    }
}

/// A token that is cancelled by a stop signal or, if `supervised`, by the end of standard input.
/// That end comes even if the supervisor is killed, so no orphan is left.
pub fn shutdown(supervised: bool) -> Result<CancellationToken, Failure> {
    let shutdown = CancellationToken::new();
    let (mut signals, on_signal) = (StopSignals::listen()?, shutdown.clone());
    tokio::spawn(async move {
        signals.next().await;
        systemd::stopping();
        on_signal.cancel();
    });
    if supervised {
        // Ctrl-C then reaches only the supervisor, and the terminal's job control stops no write to
        // the log. This fails for a process that leads its own group, which a shell has started.
        let _ = rustix::process::setsid();
        let on_end = shutdown.clone();
        let watch = move || {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            on_end.cancel();
        };
        thread::Builder::new().spawn(watch).map_err(cannot_start)?;
    }
    Ok(shutdown)
}

/// SIGHUP, on which a server reloads.
pub struct Hangups(Signal);

impl Hangups {
    pub fn listen() -> Result<Self, Failure> {
        listen(libc::SIGHUP).map(Self)
    }

    /// Calls `reload`, which may block, at each.
    pub fn reload_with(mut self, reload: impl Fn() -> Result<(), Failure> + Send + Sync + 'static) {
        let report = Arc::new(move || match reload() {
            Ok(()) => info!("reloaded the tokens and certificates"),
            Err(error) => error!(%error, "the tokens and certificates stay as they were"),
        });
        tokio::spawn(async move {
            while self.0.recv().await.is_some() {
                let report = report.clone();
                let _ = tokio::task::spawn_blocking(move || systemd::reloading(&*report)).await;
            }
        });
    }
}

/// Waits for the terminal to close, unless this runs under `nohup`.
///
/// Where that cannot be told, SIGHUP is left as it is. If it then ends `up`, the servers still stop
/// cleanly. In a process that `reloads` on SIGHUP, the signal counts only if the terminal is gone.
pub fn terminal_closed(reloads: bool) -> Result<impl Future<Output = ()>, Failure> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    let is_fatal = ignored.is_some_and(|mask| mask & (1 << (libc::SIGHUP - 1)) == 0);
    let hangups = is_fatal.then(|| listen(libc::SIGHUP)).transpose()?;
    let has_terminal = || fs::File::open("/dev/tty").is_ok();
    let had_terminal = has_terminal();
    Ok(async move {
        if let Some(mut hangups) = hangups {
            while hangups.recv().await.is_some() {
                if !reloads || (had_terminal && !has_terminal()) {
                    return;
                }
            }
        }
        pending().await
    })
}
