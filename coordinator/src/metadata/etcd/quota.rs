//! Warns before etcd's quota is full, since then no coordinator can be elected.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::warn;

use super::client::{Client, FREE_SPACE};

const INTERVAL: Duration = Duration::from_secs(2);
/// After this many checks the quota is read again, and a warning is repeated.
const CHECKS: usize = 150;
const WARNING_PERCENT: i64 = 75;
const DEFAULT_QUOTA: i64 = 2 << 30;

/// Goes on for as long as it is polled.
pub async fn watch_quota(client: Client) {
    loop {
        let (mut published, mut warned) = (None, Level::Roomy);
        for _ in 0..CHECKS {
            // The election reports an etcd that cannot be reached.
            if let Ok(status) = client.status().await {
                let quota = match (status.quota, published) {
                    (quota @ 1.., _) | (_, Some(quota)) => quota,
                    _ => *published.insert(read_quota(&client).await.unwrap_or(DEFAULT_QUOTA)),
                };
                let percent = status.size.saturating_mul(100) / quota;
                let level = match status.errors.iter().any(|it| it.contains("NOSPACE")) {
                    true => Level::Full,
                    false if percent >= WARNING_PERCENT => Level::Near,
                    false => Level::Roomy,
                };
                match level {
                    _ if level <= warned => {}
                    Level::Full => warn!("etcd's quota is full (NOSPACE); {FREE_SPACE}"),
                    _ => warn!(
                        "etcd has used {percent}% of its quota of {quota} bytes, and once that is \
                         full no coordinator can be elected; {FREE_SPACE}"
                    ),
                }
                warned = level;
            }
            sleep(INTERVAL).await;
        }
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Level {
    Roomy,
    Near,
    Full,
}

/// Before 3.6, etcd tells its quota only among its metrics. One below 0 is none.
async fn read_quota(client: &Client) -> Option<i64> {
    let page = timeout(INTERVAL, client.member().metrics()).await.ok()?;
    let value = (page.as_ref().ok()?.lines())
        .find_map(|line| line.strip_prefix("etcd_server_quota_backend_bytes "));
    let quota = value?.parse::<f64>().ok()? as i64;
    Some(if quota > 0 { quota } else { i64::MAX })
}
