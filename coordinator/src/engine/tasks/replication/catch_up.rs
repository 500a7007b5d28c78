//! Brings a replica in sync while clients go on: from the primary's backlog if that has what it
//! lacks, and else by a scan.

use redistinto_proto::{
    Code,
    link::v2::{AskFeed, Feed, Position, to_instance::Kind},
    wire::{Action, Op},
};
use tracing::{info, warn};

use super::{
    relay::Asked,
    replica::{RETRY_TICKS, Replica, Stage},
    shard::Shard,
};
use crate::{engine::router::Router, model::Attachment};

/// A replica that has less than this on its way keeps up.
pub(super) const FEW_BYTES: usize = 1 << 20;

const IS_AHEAD: &str =
    "its shard has started again from a copy that may have had less than this one";
const IS_RETIRED: &str = "they are from before it was drained or forgotten";

const MAY_BE_NEWER: &str = "they were a shard's, and may be newer than what the cluster has. To go \
    on from them, stop and forget the shard's other copies, and start this one without \
    --replica-of; otherwise give it an empty mount point";

impl Shard {
    /// Takes the next step for each replica that can.
    pub fn tend_replicas(&mut self, router: &mut Router) {
        let (is_steady, is_at_ease) = (self.is_steady(), self.is_at_ease(router));
        let (mut sick, mut stopping) = (None, None);
        for replica in self.replicas.values_mut().filter(|_| is_steady) {
            let keeps_up = replica.relay.lag().bytes < FEW_BYTES;
            match replica.stage {
                Stage::Dismissed => {}
                _ if replica.is_stopping(router) => stopping = Some(replica.attachment),
                Stage::Waiting => begin(router, replica),
                Stage::Scanning(Some(cursor)) if keeps_up => {
                    replica.stage = Stage::Scanning(None);
                    ask(router, replica, None, cursor);
                }
                Stage::Following if is_at_ease && keeps_up => join(router, replica),
                Stage::Joining | Stage::InSync if is_at_ease && replica.is_sick(router) => {
                    sick = Some(replica.name.clone());
                }
                _ => {}
            }
        }
        sick.inspect(|name| self.leave_set(router, name, "its disk hangs or fails"));
        stopping.inspect(|attachment| self.dismiss(router, *attachment));
    }

    /// Tells a replica to stop.
    pub fn dismiss(&mut self, router: &mut Router, attachment: Attachment) {
        self.stop_feeding(router, attachment);
        let replica = self.replicas.get_mut(&attachment).into_iter();
        replica.for_each(|replica| replica.dismiss(router, Kind::Stop(true)));
    }

    /// Takes what the primary says that a replica lacks. Every later unit comes after it.
    pub fn feed(&mut self, router: &mut Router, feed: Feed) {
        let replica = self.replicas.get_mut(&Attachment(feed.id));
        let is_asking =
            |it: &&mut Replica| matches!(it.stage, Stage::Asked | Stage::Scanning(None));
        let Some(replica) = replica.filter(is_asking) else {
            return;
        };
        let is_in_set = replica.is_in_set(router);
        if feed.is_scan && replica.stage == Stage::Asked {
            // A scan first empties the copy, so no restart may still trust that.
            if is_in_set || !router.membership.has_saved_copies(self.id) {
                let name = replica.name.clone();
                (replica.stage, replica.loaded.is_exact) = (Stage::Waiting, false);
                return self.leave_set(router, &name, "the primary's backlog lacks what it needs");
            }
            info!(
                instance = replica.name,
                "replica is sent all of its shard's values"
            );
        }
        replica.stage = match feed.cursor {
            0 if is_in_set => Stage::InSync,
            0 => Stage::Following,
            cursor => Stage::Scanning(Some(cursor)),
        };
        for (index, unit) in feed.units.iter().enumerate() {
            let is_last = feed.cursor == 0 && index + 1 == feed.units.len();
            replica.apply(router, unit, if is_last { self.relayed } else { 0 });
        }
        if feed.units.is_empty() {
            replica.has = self.relayed;
        }
    }
}

/// Asks for what a waiting replica lacks, once it may be overwritten.
fn begin(router: &mut Router, replica: &mut Replica) {
    let (id, member) = (replica.shard, &router.membership[replica.shard]);
    let Some(instance) = member.instance(&replica.name) else {
        return;
    };
    let (copy, has_its_mount) = (instance.copy(), instance.has_its_mount());
    let is_former = instance.process().map(|it| it.mount) == copy.former_mount;
    let (is_up, keys) = (member.is_up(), instance.keys());
    let position = replica.loaded.position.unwrap_or_default();
    // Key files can have more than their position says.
    let is_ahead =
        (copy.restarted_at).is_some_and(|it| it == (0, 0) || it < (position.term, position.number));
    let is_retired = !has_its_mount && router.membership.has_retired_mount(instance);
    if !replica.is_being_levelled(router) {
        router
            .membership
            .leave_set(id, &replica.name, "it has restarted");
        if !has_its_mount && !is_former && !is_retired && keys > 0 {
            let advice = match position.term {
                0 => "give it an empty mount point",
                _ => MAY_BE_NEWER,
            };
            let refusal = Code::Busy.error(format!(
                "{} cannot be a replica, since its mount point has values of its own ({keys}), \
                 which are kept; {advice}",
                replica.name
            ));
            warn!("an instance is refused: {}", refusal.message);
            return replica.dismiss(router, Kind::Refusal(refusal.into()));
        } else if replica.is_sick(router) {
            dump(router, replica);
            return;
        } else if !is_up {
            return;
        } else if (is_ahead || is_retired) && keys > 0 {
            let reason = if is_retired { IS_RETIRED } else { IS_AHEAD };
            return set_aside(router, replica, reason);
        } else if !has_its_mount {
            router.membership.adopt_mount(id, &replica.name, true);
            replica.loaded.is_exact = false;
        }
        router.membership.forget_restarts(id, &replica.name);
        if !router.membership.has_saved_copies(id) {
            return;
        }
    }
    replica.stage = Stage::Asked;
    ask(
        router,
        replica,
        replica.loaded.position.filter(|_| replica.loaded.is_exact),
        0,
    );
}

fn set_aside(router: &mut Router, replica: &mut Replica, reason: &str) {
    if replica.rest == 0 {
        warn!(
            instance = replica.name,
            "its values are set aside: {reason}"
        );
        replica.stage = Stage::SettingAside;
        let op = Op::new(b"", Action::SetAside(reason.as_bytes()));
        replica.send(router, Asked::SetAside, |out| op.pack(out));
    }
}

fn ask(router: &mut Router, replica: &Replica, position: Option<Position>, cursor: u32) {
    let id = replica.attachment.0;
    let ask = AskFeed {
        id,
        position,
        cursor,
    };
    router.links.send_control(replica.shard, Kind::AskFeed(ask));
}

/// Its dump covers every sync so far, and it is sent all later ones.
fn join(router: &mut Router, replica: &mut Replica) {
    if dump(router, replica) && !replica.is_sick(router) {
        replica.stage = Stage::Joining;
    }
}

/// Asks for a dump, unless it is too soon. One that succeeds also ends a failure of the disk.
fn dump(router: &mut Router, replica: &mut Replica) -> bool {
    // The answer to an earlier dump must not pass for this one's.
    let is_dumping = (replica.relay.unanswered()).any(|it| matches!(it, Asked::Join));
    let is_due = replica.rest == 0 && !is_dumping;
    if is_due {
        replica.rest = RETRY_TICKS * u32::from(replica.is_sick(router));
        replica.send(router, Asked::Join, |out| {
            Op::new(b"", Action::Dump).pack(out)
        });
    }
    is_due
}
