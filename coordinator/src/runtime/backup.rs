//! Reads a backup from the instances, a page at a time.

use std::{collections::VecDeque, sync::Arc};

use redistinto_proto::{Error, link::v2::BackupPage};

use super::{cluster::Cluster, session::Session};
use crate::model::MemberId;

/// All values as they stood at one point of the cluster's order. Dropping it gives it up.
pub struct Backup {
    /// That point, on the cluster's clock.
    pub time_ms: u64,
    /// How many values it has at most. Some may turn out to have expired.
    pub values: u64,
    session: Session,
    /// The members that have more. They take turns, since each keeps old values meanwhile.
    unfinished: VecDeque<MemberId>,
}

impl Cluster {
    pub async fn begin_backup(self: &Arc<Self>, allows_unsynced: bool) -> Result<Backup, Error> {
        let mut session = Session::open(self);
        let begun = session.when_admitted(|router, id| {
            let time_ms = router.now().unix_millis;
            (router.begin_backup(id, allows_unsynced).transpose()).map(|members| (time_ms, members))
        });
        let (time_ms, members) = begun.await;
        let (unfinished, mut values) = (VecDeque::from(members.map_err(failed)?), 0);
        for _ in &unfinished {
            let marker: BackupPage = session.report().await.map_err(failed)?;
            values += marker.values;
        }
        Ok(Backup {
            time_ms,
            values,
            session,
            unfinished,
        })
    }
}

impl Backup {
    /// Some more values, or `None` after the last. No key comes twice.
    pub async fn next_page(&mut self) -> Result<Option<BackupPage>, Error> {
        let Some(member) = self.unfinished.pop_front() else {
            return Ok(None);
        };
        (self.session.cluster.turn()).read_backup(self.session.id, member);
        let page: BackupPage = self.session.report().await.map_err(failed)?;
        self.unfinished.extend((!page.is_last).then_some(member));
        Ok(Some(page))
    }
}

fn failed(cause: Error) -> Error {
    (cause.code).error(format!("the backup has failed: {}", cause.message))
}
