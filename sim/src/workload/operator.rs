//! An operator who dumps, compacts, drains, rebalances, promotes and takes backups.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use futures_util::future::{FutureExt, join};
use redistinto_proto::{
    Error,
    wire::{Change, Changes},
};

use crate::{
    executor::{now, rng, sleep, some_time},
    history::{Action, Outcome, Span},
    setup::{GROUP, KEYS, Mix, all_keys, key_of},
    world::World,
};

const CLIENT: usize = 90;

#[derive(Clone, Copy)]
enum Order {
    Dump,
    Compact,
    Drain,
    Rebalance,
    Promote,
    Backup,
}

pub async fn run(world: Rc<World>) {
    let mut rng = rng();
    let mix = Mix::new(
        &mut rng,
        &[
            (Order::Dump, 4),
            (Order::Compact, 3),
            (Order::Drain, 2),
            (Order::Rebalance, 2),
            (Order::Promote, 4),
            (Order::Backup, 4),
        ],
    );
    while !world.is_closing.get() {
        let name = String::from(world.around.setup.name(rng.usize(..world.instances.len())));
        match mix.choose(&mut rng) {
            Order::Dump => _ = dump(&world).await,
            Order::Backup => back_up(&world).await,
            Order::Compact => {
                (world
                    .coordinator()
                    .call(async |_, cluster| cluster.compact().await))
                .await;
            }
            Order::Promote => {
                (world.coordinator())
                    .call(async move |_, cluster| cluster.promote(&name, false).await)
                    .await;
            }
            order @ (Order::Drain | Order::Rebalance) => {
                let began = now();
                let moving = world
                    .coordinator()
                    .call(async move |_, cluster| match order {
                        Order::Drain => _ = cluster.drain(name).await,
                        _ => _ = cluster.rebalance(|_, _| ()).await,
                    });
                let moving = moving.map(|_| {
                    (world.around.history.borrow_mut().drains).push(Span::new(began, now()))
                });
                let backing_up = async {
                    if rng.bool() {
                        sleep(some_time(Duration::from_millis(50))).await;
                        back_up(&world).await;
                    }
                };
                join(moving, backing_up).await;
            }
        }
        sleep(Duration::from_millis(rng.u64(20..1500))).await;
    }
}

/// Tells whether every instance has dumped.
pub async fn dump(world: &World) -> bool {
    let (began, coordinator) = (now(), world.coordinator());
    let dump = coordinator.call(async |_, cluster| {
        let members = cluster.turn().members();
        (members, cluster.dump().await)
    });
    let Some((members, Ok(report))) = dump.await else {
        return false;
    };
    let primaries = members.into_iter().filter(|it| it.is_primary());
    for primary in primaries
        .filter_map(|it| it.instance)
        .filter(|it| it.is_up())
    {
        let setup = &world.around.setup;
        let dump = Action::Dump(setup.shards[setup.index_of(&primary.name)]);
        let steps = all_keys().map(|key| (key, dump.clone(), Outcome::Ok));
        world.around.record(CLIENT, began, steps);
    }
    report.instances.len() == world.instances.len()
}

/// A backup is one read of every key, at a moment before its first page.
async fn back_up(world: &World) {
    let began = now();
    let backup = world.coordinator().call(async |_, cluster| {
        let mut backup = cluster.begin_backup(false).await?;
        let (marked, mut values) = (now(), BTreeMap::new());
        loop {
            sleep(some_time(Duration::from_millis(500))).await;
            let Some(page) = backup.next_page().await? else {
                return Ok::<_, Error>((marked, values));
            };
            for change in Changes::new(&page.puts) {
                let Ok(Change::Put(put)) = change else {
                    panic!("a backup has {change:?}");
                };
                let value = Outcome::Value(String::from_utf8_lossy(put.bytes).into());
                let earlier = values.insert(key_of(put.key), value);
                assert_eq!(earlier, None, "a backup has a key twice");
            }
        }
    });
    if let Some(Ok((marked, mut values))) = backup.await {
        let mut read = |key: &'static str| {
            let value = values.remove(key);
            (key, Action::Get, value.unwrap_or(Outcome::Nil))
        };
        let span = Span::new(began, marked);
        (world.around).record_span(CLIENT, span, KEYS.map(&mut read));
        (world.around).record_span(CLIENT, span, GROUP.map(&mut read));
    }
}
