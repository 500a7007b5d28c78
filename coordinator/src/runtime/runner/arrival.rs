//! A script's place in the engine, and the ways in which it waits.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};

use redistinto_proto::{Code, Error};

use crate::{
    engine::{Ending, Kind, Scripts},
    model::{ScriptId, TICK},
    platform::timeout,
    runtime::cluster::{Cluster, stopped},
};

/// A script's place among the scripts. Dropping it is a disconnect.
pub struct Arrival {
    pub id: ScriptId,
    cluster: Arc<Cluster>,
}

impl Arrival {
    pub fn new(cluster: &Arc<Cluster>, name: &str, kind: Kind) -> Result<Self, Error> {
        let id = cluster.turn().scripts.arrive(name, kind)?;
        Ok(Self {
            id,
            cluster: cluster.clone(),
        })
    }

    /// Releases the script's locks. Gives how it ended, which may have been otherwise, earlier.
    pub fn depart(&self, ending: Ending) -> Ending {
        let mut turn = self.cluster.untimed_turn();
        turn.state.wakers.scripts.remove(&self.id);
        turn.scripts.depart(self.id, ending)
    }

    /// Waits for `work`, unless the script is ended from outside first.
    pub async fn unless_ended<T>(&self, work: impl Future<Output = T>) -> Result<T, Ending> {
        let mut work = pin!(work);
        poll_fn(|cx| {
            if let Poll::Ready(ending) =
                self.cluster.untimed_turn().poll_ending(self.id, cx.waker())
            {
                return Poll::Ready(Err(ending));
            }
            work.as_mut().poll(cx).map(Ok)
        })
        .await
    }

    /// Waits while the coordinator waits for its instances, which may yet tell of a later epoch. No
    /// fencing token may be shown before that.
    pub async fn until_started(&self) -> Result<(), Ending> {
        while !self.cluster.turn().is_serving() {
            self.unless_ended(self.cluster.platform.sleep(TICK)).await?;
        }
        Ok(())
    }

    /// Waits until `check` gives something. It is asked again at each change to the script.
    pub async fn until<T>(
        &self,
        mut check: impl FnMut(&mut Scripts) -> Option<T>,
    ) -> Result<T, Ending> {
        poll_fn(|cx| {
            let mut turn = self.cluster.turn();
            if let Poll::Ready(ending) = turn.poll_ending(self.id, cx.waker()) {
                return Poll::Ready(Err(ending));
            }
            if !turn.is_leading() {
                return Poll::Ready(Err(Ending::Disconnected(stopped())));
            }
            check(&mut turn.scripts).map_or(Poll::Pending, |found| Poll::Ready(Ok(found)))
        })
        .await
    }

    /// Waits for the client. After `patience`, other scripts run meanwhile.
    pub(super) async fn await_client<R>(
        &self,
        patience: Duration,
        work: impl Future<Output = R>,
    ) -> Result<R, Ending> {
        let (cluster, mut work) = (&self.cluster, pin!(work));
        if !patience.is_zero() {
            // The work goes first, so that what can be reported is, even for a script that has ended.
            let patient = poll_fn(|cx| match work.as_mut().poll(cx) {
                Poll::Pending => cluster
                    .untimed_turn()
                    .poll_ending(self.id, cx.waker())
                    .map(Err),
                done => done.map(Ok),
            });
            if let Some(done) = timeout(&*cluster.platform, patience, patient).await {
                return done;
            }
        }
        cluster.untimed_turn().scripts.set_supplied(self.id, false);
        let done = self.unless_ended(work).await;
        cluster.untimed_turn().scripts.set_supplied(self.id, true);
        done
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        self.depart(disconnected());
    }
}

pub fn disconnected() -> Ending {
    Ending::Disconnected(Code::Unreachable.error("the script's client went away"))
}
