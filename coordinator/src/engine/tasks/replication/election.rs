//! Chooses the primary of a shard that is down.

use redistinto_proto::{
    link::v2::{Loaded, to_instance::Kind},
    wire::Position,
};
use tracing::{info, warn};

use super::{
    replica::Stage,
    shard::{Event, Goal, Shard},
};
use crate::{
    engine::{membership::Instance, router::Router},
    model::Attachment,
};

/// How long a copy that could serve waits for the others in the set, which would have to leave it.
const PATIENCE_TICKS: u32 = 10;

impl Shard {
    /// Copies have waited for so many `ticks`.
    pub fn elect(&mut self, router: &mut Router, ticks: u32, term: &mut u64) -> Option<Event> {
        for replica in self.replicas.values_mut() {
            if replica.stage != Stage::Dismissed && replica.is_stopping(router) {
                replica.dismiss(router, Kind::Stop(true));
            }
        }
        if !router.membership.has_saved_copies(self.id) {
            return None;
        }
        let (trusted, forced) = (self.most_recent(router, ticks), self.forced());
        let empty = self.first_if_all_are_empty(router);
        let replica = self.replicas.remove(&forced.or(trusted).or(empty)?)?;
        router.membership.set_forced(self.id, forced.is_some());
        router.membership.make_primary(self.id, &replica.name);
        if forced.is_some() {
            warn!(
                instance = replica.name,
                keys = router.membership[self.id].primary().keys(),
                "it is promoted by force, and writes that it lacks are lost"
            );
            router.membership.trust_primary(self.id);
        } else if trusted.is_none() {
            warn!(
                instance = replica.name,
                "its shard starts empty, as all copies are"
            );
            router.membership.trust_primary(self.id);
            for other in self.replicas.values_mut() {
                router.membership.adopt_mount(self.id, &other.name, false);
                other.loaded.is_exact = false;
            }
        }
        if forced.is_some() || !replica.loaded.is_live {
            // Files can be removed from under a position, and a forced copy was compared with no
            // other. No position stands for knowing nothing of what the primary has.
            let has_values = router.membership[self.id].primary().keys() > 0;
            let position = replica
                .loaded
                .position
                .filter(|_| has_values && forced.is_none());
            (router.membership).note_restart(self.id, position.unwrap_or_default().into());
        }
        info!(instance = replica.name, "instance is its shard's primary");
        router.links.open(self.id, replica.attachment);
        self.install(router, replica, term);
        Some(Event::Loaded)
    }

    /// Says why no copy is chosen.
    pub fn explain_vacancy(&self, router: &Router) {
        let member = &router.membership[self.id];
        let in_set = member.instances().iter().filter(|it| it.copy().in_sync);
        let reasons = Vec::from_iter(in_set.filter_map(|instance| {
            let reason = match self.waiting(instance) {
                None if instance.process().is_none() => "is not running",
                None => "has not loaded its values",
                Some(_) if !instance.has_its_mount() => "runs on another mount point than it had",
                Some(_) => return None,
            };
            Some(format!("{} {reason}", instance.name()))
        }));
        if !reasons.is_empty() {
            warn!(
                shard = member.name(),
                "shard waits for its copies in sync: {}. To go on with what one copy has, use \
                 `admin promote --force NAME`",
                reasons.join(", and ")
            );
        }
    }

    fn waiting(&self, instance: &Instance) -> Option<(Attachment, Loaded)> {
        let replica = self.replicas.get(&instance.attachment()?)?;
        (replica.stage == Stage::Waiting).then_some((replica.attachment, replica.loaded))
    }

    /// A copy in the set that lived on has all that was acknowledged. One that restarted may have
    /// lost some, so then all must be heard. Of equals, the last primary wins.
    fn most_recent(&self, router: &Router, ticks: u32) -> Option<Attachment> {
        let instances = router.membership[self.id].instances().iter().rev();
        let in_set = instances.filter(|it| it.copy().in_sync);
        let are_all_heard = in_set.clone().all(|it| self.waiting(it).is_some());
        let heard = in_set
            .filter(|it| it.has_its_mount())
            .filter_map(|it| self.waiting(it));
        let (attachment, loaded) = heard.max_by_key(|(_, loaded)| {
            let has_values = loaded.usage.is_some_and(|usage| usage.keys > 0);
            (
                loaded.is_live,
                loaded.position.map(Position::from),
                has_values,
            )
        })?;
        (are_all_heard || loaded.is_live && ticks >= PATIENCE_TICKS).then_some(attachment)
    }

    fn forced(&self) -> Option<Attachment> {
        let order = self
            .order
            .as_ref()
            .filter(|it| it.goal == Goal::Promote { force: true })?;
        let mut waiting = self
            .replicas
            .values()
            .filter(|it| it.stage == Stage::Waiting);
        Some(waiting.find(|it| it.name == order.name)?.attachment)
    }

    /// With every copy on an empty mount point, there is nothing to wait for.
    fn first_if_all_are_empty(&self, router: &Router) -> Option<Attachment> {
        let member = &router.membership[self.id];
        let is_empty = |it: &Instance| self.waiting(it).is_some() && it.keys() == 0;
        (member.primary().attachment()).filter(|_| member.instances().iter().all(is_empty))
    }
}
