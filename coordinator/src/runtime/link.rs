//! Carries an instance's messages to the engine and back, over any pair of streams.

use std::{pin::pin, sync::Arc, task::Poll};

use futures_util::{Stream, StreamExt, stream};
use redistinto_proto::{
    Code, Error,
    link::v2::{self, Beat, FromInstance, Hello, Versions, Welcome, to_instance::Kind},
};
use tokio_util::sync::CancellationToken;

use super::cluster::{Cluster, State};
use crate::{
    engine::{Admission, Departure, Duplicate},
    model::{Attachment, TICK},
};

/// How many heartbeats fit in the failure time-out, at the least.
const BEATS_PER_TIMEOUT: u64 = 6;
const MAX_BEAT_INTERVAL_MS: u64 = 500;

impl Cluster {
    /// Admits an instance, and gives the messages for it. `incoming` has its messages after `hello`,
    /// and an error if the connection breaks.
    pub async fn attach<E, I>(
        self: Arc<Self>,
        hello: Hello,
        address: Option<String>,
        incoming: I,
    ) -> Result<impl Stream<Item = Kind> + Send + use<E, I>, Error>
    where
        I: Stream<Item = Result<FromInstance, E>> + Send + 'static,
    {
        if hello.link_version != v2::VERSION {
            let (release, link) = (hello.release.as_str(), hello.link_version);
            return Err(v2::mismatch(Versions::OURS, Versions { release, link }));
        } else if !self.epoch_check.admits(&hello) {
            let cause =
                "the coordinator's state is older than this instance's, and it is catching up";
            return Err(Code::Unreachable.error(cause));
        }
        let ended = self.term.child_token();
        let Admission {
            attachment,
            is_replicated,
            notice,
        } = self
            .during_term(self.admit(&hello, address, &ended))
            .await?;
        let identity = self.identity();
        let welcome = Kind::Welcome(Welcome {
            entries: self.config.entries,
            entry_size: self.config.entry_size,
            attachment: attachment.0,
            cluster: self.id,
            beat_interval_ms: (identity.failure_timeout_ms / BEATS_PER_TIMEOUT)
                .min(MAX_BEAT_INTERVAL_MS),
            identity: Some(identity),
            time_ms: self.platform.now().unix_millis,
            is_replicated,
            max_memory: self.config.max_memory,
            notice: notice.unwrap_or_default(),
        });
        let cluster = self.clone();
        self.platform.spawn(Box::pin(async move {
            let receiving = ended.run_until_cancelled(cluster.receive(attachment, incoming));
            let departure = receiving.await.unwrap_or(Departure::Dismissed);
            cluster.turn().state.engine.detach(attachment, departure);
        }));
        let messages = stream::poll_fn(move |cx| {
            let State { engine, wakers, .. } = &mut *self.untimed_turn().state;
            let Some((sender, _)) = wakers.links.get_mut(&attachment) else {
                return Poll::Ready(None);
            };
            sender.set(cx.waker());
            (engine.next_message(attachment)).map_or(Poll::Pending, |kind| Poll::Ready(Some(kind)))
        });
        Ok(stream::iter([welcome]).chain(messages))
    }

    /// If another process has the name or the mount point, waits to see whether that one is alive.
    async fn admit(
        &self,
        hello: &Hello,
        address: Option<String>,
        ended: &CancellationToken,
    ) -> Result<Admission, Error> {
        let mut heard_before = None;
        loop {
            {
                let State { engine, wakers, .. } = &mut *self.turn().state;
                match engine.duplicate(hello) {
                    // One beat may have been on its way when the other died.
                    Some(Duplicate { beats, .. })
                        if beats <= *heard_before.get_or_insert(beats) + 1 => {}
                    Some(duplicate) if duplicate.has_the_name => {
                        return Err(Code::Busy.error(format!(
                            "the name {:?} is already in use by a running instance; give another --name",
                            hello.name
                        )));
                    }
                    _ => {
                        let admission = engine.attach(hello, address)?;
                        let link = (Default::default(), ended.clone());
                        wakers.links.insert(admission.attachment, link);
                        return Ok(admission);
                    }
                }
            }
            self.platform.sleep(TICK).await;
        }
    }

    /// Passes an instance's messages to the engine. Gives why they ended.
    async fn receive<E>(
        &self,
        attachment: Attachment,
        incoming: impl Stream<Item = Result<FromInstance, E>>,
    ) -> Departure {
        let mut incoming = pin!(incoming);
        loop {
            match incoming.next().await {
                Some(Ok(message)) => self.deliver(attachment, message),
                Some(Err(_)) => return Departure::Lost("its connection was lost".into()),
                None => return Departure::Left,
            }
        }
    }

    #[inline]
    pub fn deliver(&self, attachment: Attachment, message: FromInstance) {
        if let Some(kind) = message.kind {
            self.turn().state.engine.receive(attachment, kind);
        }
    }

    /// Echoes heartbeats, until their attachment ends or this coordinator may not lead any more.
    pub fn echo<B>(self: Arc<Self>, beats: B) -> impl Stream<Item = Beat> + Send + use<B>
    where
        B: Stream<Item = Beat> + Send + Unpin,
    {
        let ended = self.term.child_token();
        stream::unfold((self, beats, ended), async |(cluster, mut beats, ended)| {
            let beat = ended.run_until_cancelled(beats.next()).await??;
            let ended = cluster.hear(&beat)?;
            Some((beat, (cluster, beats, ended)))
        })
    }

    fn hear(&self, beat: &Beat) -> Option<CancellationToken> {
        let State { engine, wakers, .. } = &mut *self.turn().state;
        let attachment = Attachment(beat.attachment);
        let (_, ended) = wakers.links.get(&attachment)?;
        engine.beat(attachment, beat.stuck).then(|| ended.clone())
    }
}
