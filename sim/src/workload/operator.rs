//! An operator who dumps, compacts, drains and takes backups.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use redistinto_proto::{
    Error,
    wire::{Change, Changes},
};

use crate::{
    executor::{now, rng, sleep, some_time},
    history::{Action, Outcome, Span},
    setup::{GROUP, KEYS, Mix, all_keys},
    world::World,
};

const CLIENT: usize = 90;

#[derive(Clone, Copy)]
enum Order {
    Dump,
    Compact,
    Drain,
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
            (Order::Backup, 4),
        ],
    );
    while !world.is_closing.get() {
        match mix.choose(&mut rng) {
            Order::Dump => _ = dump(&world).await,
            Order::Backup => back_up(&world).await,
            Order::Compact => {
                (world
                    .coordinator()
                    .call(async |_, cluster| cluster.compact().await))
                .await;
            }
            Order::Drain => {
                let (name, began) = (format!("i{}", rng.usize(..world.instances.len())), now());
                (world
                    .coordinator()
                    .call(async |_, cluster| cluster.drain(name).await))
                .await;
                (world.around.history.borrow_mut().drains).push(Span::new(began, now()));
            }
        }
        sleep(Duration::from_millis(rng.u64(20..1500))).await;
    }
}

/// Tells whether every instance has dumped.
pub async fn dump(world: &World) -> bool {
    let (began, coordinator) = (now(), world.coordinator());
    let Some(Ok(report)) = coordinator
        .call(async |_, cluster| cluster.dump().await)
        .await
    else {
        return false;
    };
    for dumped in &report.instances {
        let dump = Action::Dump(dumped.name[1..].parse().expect("a number"));
        let steps = all_keys().map(|key| (key, dump.clone(), Outcome::Ok));
        world.around.record(CLIENT, began, steps);
    }
    report.instances.len() == world.instances.len()
}

/// A backup is one read of every key, at a moment before its first page.
async fn back_up(world: &World) {
    let began = now();
    let backup = world.coordinator().call(async |_, cluster| {
        let mut backup = cluster.begin_backup().await?;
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
                let earlier = values.insert(put.key.to_vec(), value);
                assert_eq!(earlier, None, "a backup has a key twice");
            }
        }
    });
    if let Some(Ok((marked, mut values))) = backup.await {
        let mut read = |key: &'static str| {
            let value = values.remove(key.as_bytes());
            (key, Action::Get, value.unwrap_or(Outcome::Nil))
        };
        let span = Span::new(began, marked);
        (world.around).record_span(CLIENT, span, KEYS.map(&mut read));
        (world.around).record_span(CLIENT, span, GROUP.map(&mut read));
    }
}
