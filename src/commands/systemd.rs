//! Tells systemd when a server is ready, reloads and stops. Without `NOTIFY_SOCKET` it does nothing.

use std::sync::{Mutex, PoisonError};

use sd_notify::NotifyState;
use tracing::warn;

/// Where systemd listens. It heeds only the process that it started.
pub const SOCKET_VARIABLE: &str = "NOTIFY_SOCKET";

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Starting,
    Ready,
    Reloading,
    Stopping,
}

static PHASE: Mutex<Phase> = Mutex::new(Phase::Starting);

/// Only the first call counts, so an instance can make one each time that it joins.
pub fn ready() {
    advance(&[Phase::Starting], Phase::Ready, &[NotifyState::Ready]);
}

pub fn stopping() {
    let running = [Phase::Starting, Phase::Ready, Phase::Reloading];
    advance(&running, Phase::Stopping, &[NotifyState::Stopping]);
}

/// Runs `reload`. Its end never makes a server look ready that is still starting, or stopping.
pub fn reloading(reload: impl FnOnce()) {
    let mut news = vec![NotifyState::Reloading];
    news.extend(NotifyState::monotonic_usec_now());
    advance(&[Phase::Ready], Phase::Reloading, &news);
    reload();
    advance(&[Phase::Reloading], Phase::Ready, &[NotifyState::Ready]);
}

fn advance(from: &[Phase], to: Phase, news: &[NotifyState]) {
    let mut phase = PHASE.lock().unwrap_or_else(PoisonError::into_inner);
    if from.contains(&phase) {
        *phase = to;
        if let Err(error) = sd_notify::notify(news) {
            warn!(%error, "cannot notify systemd; check {SOCKET_VARIABLE}");
        }
    }
}
