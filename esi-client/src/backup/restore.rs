//! Writing many values into a cluster.

use std::mem;

use bytes::Bytes;
use redistinto_proto::{Code, Error, key, v1};
use redistinto_store::Database;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::{
    file::Item,
    stub::{refusal, stub},
};
use crate::{Admin, link};

/// A request has no more, unless it has one value. Every coordinator takes that much.
const REQUEST_BYTES: usize = 60 << 10;
const REQUEST_VALUES: usize = 1024;
/// The requests that may be unanswered.
const WINDOW: usize = 8;
const EXAMPLES: usize = 3;
/// An example is cut short after so many bytes.
const EXAMPLE_BYTES: usize = 1024;

/// What became of the values that were given to a [`Restore`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Restored {
    /// Those that were written.
    pub written: u64,
    /// Those whose deadline had passed.
    pub expired: u64,
    /// The others, by cause.
    pub left_out: Vec<LeftOut>,
}

/// Values that were not written, all for one cause.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LeftOut {
    /// `key_too_long`, `value_too_large` or `key_locked`.
    pub code: Code,
    /// How many they are.
    pub count: u64,
    /// The first few keys, or the first 1,024 bytes of each.
    pub examples: Vec<Bytes>,
}

/// Writes values with their deadlines and pins, and replaces no other key's value to make room.
///
/// After an error, or if it is dropped, what it has written stays. Giving all the values again to
/// [`Admin::merge`] completes it.
#[derive(Debug)]
pub struct Restore {
    requests: mpsc::Sender<v1::RestoreRequest>,
    responses: Streaming<v1::RestoreResponse>,
    limits: v1::Identity,
    unanswered: usize,
    /// The puts that have not been sent, and how many they are.
    puts: Vec<u8>,
    unsent: usize,
    restored: Restored,
}

impl Admin {
    /// Begins to write values into an empty cluster. It fails with `busy` if there are any.
    pub async fn restore(&self) -> Result<Restore, Error> {
        self.begin_restore(false).await
    }

    /// As [`Self::restore`] for any cluster. A key that has a value is overwritten.
    pub async fn merge(&self) -> Result<Restore, Error> {
        self.begin_restore(true).await
    }

    async fn begin_restore(&self, merge: bool) -> Result<Restore, Error> {
        let (leader, (requests, outgoing)) = (self.leader().await?, mpsc::channel(WINDOW));
        let mut stub = stub(leader.connection);
        let opened = stub.restore(ReceiverStream::new(outgoing)).await;
        let mut responses = opened.map_err(refusal)?.into_inner();
        let mut first = v1::RestoreRequest::default();
        first.merge = merge;
        let _ = requests.send(first).await;
        responses.message().await?.ok_or_else(link::closed)?;
        Ok(Restore {
            requests,
            responses,
            limits: leader.identity,
            unanswered: 0,
            puts: Vec::new(),
            unsent: 0,
            restored: Restored::default(),
        })
    }
}

impl Restore {
    /// Whether the cluster's limits admit a value of `size` bytes with this key. If not, it counts
    /// as left out, so it need not be fetched.
    pub fn admit(&mut self, key: &[u8], size: u64) -> bool {
        let refusal = match key::check(key, self.limits.max_key_length as usize) {
            Err(error) => error.code,
            Ok(()) if size > self.limits.max_value_size => Code::ValueTooLarge,
            Ok(()) => return true,
        };
        self.leave_out(refusal, key);
        false
    }

    /// Queues a value. An error can be about an earlier one.
    pub async fn write(&mut self, item: Item<'_>) -> Result<(), Error> {
        if Database::new(item.database).is_none() {
            return Err(Code::Syntax.error("a value's database is from 0 to 15"));
        } else if !self.admit(item.key, item.data.len() as u64) {
            return Ok(());
        }
        let size = item.key.len() + item.data.len() + link::FRAMING;
        if self.unsent == REQUEST_VALUES
            || self.unsent > 0 && self.puts.len() + size > REQUEST_BYTES
        {
            self.send(false).await?;
        }
        item.pack(&mut self.puts);
        self.unsent += 1;
        Ok(())
    }

    /// Returns once all that was written is on the instances' disks. It has no deadline.
    pub async fn finish(mut self) -> Result<Restored, Error> {
        self.send(true).await?;
        Ok(self.restored)
    }

    async fn send(&mut self, is_last: bool) -> Result<(), Error> {
        let goes_alone = is_last || self.puts.len() > WINDOW * REQUEST_BYTES;
        let mut request = v1::RestoreRequest::default();
        (request.puts, request.is_last) = (mem::take(&mut self.puts).into(), is_last);
        (self.unsent, self.unanswered) = (0, self.unanswered + 1);
        // If the call has ended, its responses say why.
        let _ = self.requests.send(request).await;
        while self.unanswered >= if goes_alone { 1 } else { WINDOW } {
            (self.receive().await).map_err(|error| link::cut_off(error, true))?;
        }
        Ok(())
    }

    async fn receive(&mut self) -> Result<(), Error> {
        let response = self.responses.message().await?.ok_or_else(link::closed)?;
        self.unanswered -= 1;
        self.restored.written += response.written;
        self.restored.expired += response.expired;
        for refused in response.refused {
            let error = Error::from(refused.error.unwrap_or_default());
            self.leave_out(error.code, &refused.key);
        }
        Ok(())
    }

    fn leave_out(&mut self, code: Code, key: &[u8]) {
        let all = &mut self.restored.left_out;
        let index = all
            .iter()
            .position(|it| it.code == code)
            .unwrap_or_else(|| {
                all.push(LeftOut {
                    code,
                    count: 0,
                    examples: Vec::new(),
                });
                all.len() - 1
            });
        all[index].count += 1;
        if all[index].examples.len() < EXAMPLES {
            let start = &key[..key.len().min(EXAMPLE_BYTES)];
            all[index].examples.push(Bytes::copy_from_slice(start));
        }
    }
}
