//! The typed calls on values. Keys and values are any bytes.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use redistinto_proto::{
    Error,
    v1::{self, operation::Action},
};

use crate::{
    Client, GetOptions, SetOptions, link,
    operation::{self, plain},
};

const SCAN_PAGE: u32 = 1000;

impl Client {
    /// Reads a value. It never waits for a lock.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let value = self.get_with(key, GetOptions::new()).await?;
        Ok(value.map(|value| value.data))
    }

    /// Reads a value along with its deadline and whether it is pinned.
    pub async fn get_with(
        &self,
        key: impl AsRef<[u8]>,
        options: GetOptions,
    ) -> Result<Option<v1::Value>, Error> {
        let (key, bypass_cache) = (key.as_ref(), options.bypass_cache);
        if !bypass_cache && let Some(value) = self.regions.get(key) {
            return Ok(Some(value));
        }
        let cache = self.link().cache.as_ref().filter(|_| !bypass_cache);
        let miss = match cache.map(|cache| cache.get(key)) {
            Some(Ok(value)) => return Ok(Some(value)),
            Some(Err(miss)) => Some(miss),
            None => None,
        };
        let track = miss.is_some();
        // Boxed, so that a read that is served nearby has no large future to build and move.
        let value = Box::pin(self.fetch(
            key,
            v1::Get {
                bypass_cache,
                track,
            },
        ))
        .await?;
        if let Some((cache, miss)) = cache.zip(miss) {
            cache.fill(miss, key, value.as_ref());
        }
        Ok(value)
    }

    /// Reads several values as of one moment, in the order of their keys. It always asks the
    /// cluster.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let get = |key: &[u8]| plain(key, Action::Get(v1::Get::default()));
        let reads = keys.into_iter().map(|key| get(key.as_ref())).collect();
        let data = |outcome| Ok(operation::value(outcome)?.map(|value| value.data));
        self.execute(reads).await?.into_iter().map(data).collect()
    }

    /// Writes a value with no deadline. It fails with `key_locked` while anyone holds the key.
    pub async fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.set_with(key, value, SetOptions::new()).await.map(drop)
    }

    /// Writes a value, and tells whether the options' condition held.
    pub async fn set_with(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        options: SetOptions,
    ) -> Result<bool, Error> {
        let write = plain(key.as_ref(), options.action(value.as_ref()));
        operation::flag(self.one(write).await?)
    }

    /// Writes several values, with no other client's operation in between.
    /// If one fails, its error is returned and the others are not undone.
    pub async fn set_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        pairs: impl IntoIterator<Item = (K, V)>,
    ) -> Result<(), Error> {
        let set =
            |(key, value): (K, V)| plain(key.as_ref(), SetOptions::new().action(value.as_ref()));
        let writes = pairs.into_iter().map(set).collect();
        self.count(writes).await.map(drop)
    }

    /// Removes a value, and tells whether there was one.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        Ok(self.delete_many([key]).await? == 1)
    }

    /// Removes several values, and tells how many there were.
    pub async fn delete_many(
        &self,
        keys: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<usize, Error> {
        let delete = |key: &[u8]| plain(key, Action::Delete(v1::Delete {}));
        let deletes = keys.into_iter().map(|key| delete(key.as_ref())).collect();
        self.count(deletes).await
    }

    /// Adds to a decimal counter in one step, and gives the sum. A missing counter is 0.
    pub async fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Result<i64, Error> {
        operation::number(self.one(plain(key.as_ref(), Action::Increment(by))).await?)
    }

    /// Makes a value expire after `ttl`, or never, and tells whether there is one.
    pub async fn expire(
        &self,
        key: impl AsRef<[u8]>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        operation::flag(
            self.one(plain(key.as_ref(), operation::expire(ttl)))
                .await?,
        )
    }

    /// Syncs a value to its instance's disk, and tells whether there is one.
    pub async fn store(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        let store = plain(key.as_ref(), Action::Store(v1::Store {}));
        operation::flag(self.one(store).await?)
    }

    /// Lists the keys that match a glob pattern such as `user:*`, in no particular order.
    ///
    /// Every key that is there throughout the scan is given, and may be given again if an instance
    /// comes or goes meanwhile. Pages are fetched as they are needed.
    pub fn scan<P: AsRef<[u8]>>(
        &self,
        pattern: P,
    ) -> impl Stream<Item = Result<Bytes, Error>> + Send + Unpin + use<P> {
        let (client, pattern) = (self.clone(), pattern.as_ref().to_vec());
        let pages = stream::try_unfold(Some(0), move |cursor| {
            let (client, pattern) = (client.clone(), pattern.clone());
            async move {
                let Some(cursor) = cursor else {
                    return Ok::<_, Error>(None);
                };
                let count = SCAN_PAGE;
                let scan = plain(&pattern, Action::Scan(v1::Scan { cursor, count }));
                let page = operation::keys(client.one(scan).await?)?;
                let keys = stream::iter(page.keys.into_iter().map(Ok));
                Ok(Some((keys, (page.cursor != 0).then_some(page.cursor))))
            }
        });
        Box::pin(pages.try_flatten())
    }

    pub(crate) async fn fetch(&self, key: &[u8], get: v1::Get) -> Result<Option<v1::Value>, Error> {
        operation::value(self.one(plain(key, Action::Get(get))).await?)
    }

    pub(crate) async fn one(&self, operation: v1::Operation) -> Result<v1::Outcome, Error> {
        let outcome = self.execute(vec![operation]).await?.pop();
        outcome.ok_or_else(|| link::unexpected("an operation"))
    }

    async fn count(&self, operations: Vec<v1::Operation>) -> Result<usize, Error> {
        let outcomes = self.execute(operations).await?.into_iter();
        (outcomes.map(|outcome| operation::flag(outcome).map(usize::from))).sum()
    }
}
