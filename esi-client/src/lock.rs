//! Key locks as guards.

use std::time::Duration;

use bytes::Bytes;
use redistinto_proto::{
    Error,
    dial::Leader,
    v1::{self, operation::Action, scripts_client::ScriptsClient},
};
use tokio::{sync::mpsc, time::Instant};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use crate::{Client, SetOptions, link, operation};

/// A key's lock, the same one that a script's GET takes. Dropping the guard releases it.
///
/// The lock is also lost if the link breaks or an operator kills its holder. Writes through the
/// guard carry its fencing token, so from then on they are refused.
#[derive(Debug)]
pub struct LockGuard {
    client: Client,
    key: Bytes,
    grant: v1::Grant,
    /// The lock is held for as long as the request stream is open.
    held: mpsc::Sender<v1::LockRequest>,
    news: Streaming<v1::Grant>,
}

impl Client {
    /// Takes a key's lock, waiting in line for at most `timeout`; then it fails with `key_locked`.
    /// With [`Duration::ZERO`] it does not wait, and with [`Duration::MAX`] it has no limit.
    pub async fn lock(&self, key: impl AsRef<[u8]>, timeout: Duration) -> Result<LockGuard, Error> {
        let key = &Bytes::copy_from_slice(key.as_ref());
        let deadline = Instant::now().checked_add(timeout);
        let left = |deadline: Instant| link::millis(deadline.duration_since(Instant::now()));
        let ask = |leader: Leader| async move {
            let (held, outgoing) = mpsc::channel(1);
            let _ = held.try_send(v1::LockRequest {
                key: key.clone(),
                timeout_ms: deadline.map(left),
                name: self.link().options.name.clone(),
            });
            let mut scripts = ScriptsClient::new(leader.connection);
            let news = scripts.lock(ReceiverStream::new(outgoing)).await?;
            Ok((held, news.into_inner()))
        };
        let (held, mut news) = self.link().repeat(ask).await?;
        Ok(LockGuard {
            grant: news.message().await?.ok_or_else(link::closed)?,
            client: self.clone(),
            key: key.clone(),
            held,
            news,
        })
    }
}

impl LockGuard {
    /// The locked key.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// A number larger than that of every earlier grant. Another system that remembers the largest
    /// it has seen can refuse a former holder with it.
    pub fn fencing_token(&self) -> u64 {
        self.grant.fencing_token
    }

    /// The id under which operators see this holder among the scripts.
    pub fn holder_id(&self) -> u64 {
        self.grant.script_id
    }

    /// Reads the key's value from the cluster, so it has the last holder's writes.
    pub async fn get(&self) -> Result<Option<Bytes>, Error> {
        let value = self.client.fetch(&self.key, v1::Get::default()).await?;
        Ok(value.map(|value| value.data))
    }

    /// As [`Client::set`], under the lock.
    pub async fn set(&self, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.set_with(value, SetOptions::new()).await.map(drop)
    }

    /// As [`Client::set_with`], under the lock.
    pub async fn set_with(
        &self,
        value: impl AsRef<[u8]>,
        options: SetOptions,
    ) -> Result<bool, Error> {
        operation::flag(self.write(options.action(value.as_ref())).await?)
    }

    /// As [`Client::delete`], under the lock.
    pub async fn delete(&self) -> Result<bool, Error> {
        operation::flag(self.write(Action::Delete(v1::Delete {})).await?)
    }

    /// As [`Client::increment`], under the lock.
    pub async fn increment(&self, by: i64) -> Result<i64, Error> {
        operation::number(self.write(Action::Increment(by)).await?)
    }

    /// As [`Client::expire`], under the lock.
    pub async fn expire(&self, ttl: Option<Duration>) -> Result<bool, Error> {
        operation::flag(self.write(operation::expire(ttl)).await?)
    }

    /// As [`Client::store`]. Unlike a script's STORE, it keeps the lock.
    pub async fn store(&self) -> Result<bool, Error> {
        operation::flag(self.write(Action::Store(v1::Store {})).await?)
    }

    /// Waits until the lock is lost, and tells why. Race it against work that must then stop.
    pub async fn lost(&mut self) -> Error {
        ended(&mut self.news)
            .await
            .err()
            .unwrap_or_else(link::closed)
    }

    /// Releases the lock, and returns once others can take it. It fails if the lock had been lost.
    pub async fn release(mut self) -> Result<(), Error> {
        drop(self.held);
        let link = self.client.link();
        let confirmed = tokio::time::timeout(link.options.timeout, ended(&mut self.news));
        confirmed.await.map_err(|_| link.timed_out())?
    }

    async fn write(&self, action: Action) -> Result<v1::Outcome, Error> {
        let operation = v1::Operation {
            key: self.key.clone(),
            fencing_token: self.grant.fencing_token,
            action: Some(action),
        };
        self.client.one(operation).await
    }
}

async fn ended(news: &mut Streaming<v1::Grant>) -> Result<(), Error> {
    while news.message().await?.is_some() {}
    Ok(())
}
