//! An operator who dumps, compacts and drains.

use std::{rc::Rc, time::Duration};

use crate::{
    executor::{now, rng, sleep},
    history::{Action, Outcome, Span},
    setup::{Mix, all_keys},
    world::World,
};

const CLIENT: usize = 90;

#[derive(Clone, Copy)]
enum Order {
    Dump,
    Compact,
    Drain,
}

pub async fn run(world: Rc<World>) {
    let mut rng = rng();
    let mix = Mix::new(
        &mut rng,
        &[(Order::Dump, 4), (Order::Compact, 3), (Order::Drain, 2)],
    );
    while !world.is_closing.get() {
        match mix.choose(&mut rng) {
            Order::Dump => _ = dump(&world).await,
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
