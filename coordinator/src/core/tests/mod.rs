//! The core against instances that the test plays, so that every race happens on demand.

mod mounts;
mod moves;
mod world;

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    task::Wake,
};

use redistinto_proto::{
    Code,
    link::to_instance::Kind,
    wire::{Page, Record},
};

use self::world::World;
use super::*;
use crate::{Limits, cluster::now};

#[test]
fn answers_keep_their_order_while_one_instance_is_slow() {
    let mut world = World::new(Config::default());
    world.instance("a").frozen = true;
    assert_eq!(world.run("set x one; set y two; get y; get z; get x"), "");
    world.instance("a").frozen = false;
    assert_eq!(world.deliveries(), "1 1 two nil one");
}

#[test]
fn operations_stay_only_while_other_clients_keep_adding_to_them() {
    let mut world = World::new(Config::default());
    let stays = |world: &mut World| world.core.poll_dispatch(Waker::noop()).is_ready();
    world.submit("set x 1; set y 2");
    assert!(!stays(&mut world), "a lone client has nobody to wait for");

    world.session = world.core.open_session();
    world.submit("get x");
    assert_eq!([stays(&mut world), stays(&mut world)], [true, false]);

    let busy = [(); 6].map(|()| {
        world.submit("get x");
        stays(&mut world)
    });
    assert_eq!(busy, [true, true, true, true, false, true]);

    world.settle();
    world.submit("get x");
    assert!(!stays(&mut world), "the other client has its answers");
}

#[test]
fn an_operation_wakes_the_dispatcher_which_wakes_its_link() {
    #[derive(Default)]
    struct Woken(AtomicBool);
    impl Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
        }
    }
    let mut world = World::new(Config::default());
    let tasks = <[Arc<Woken>; 3]>::default();
    let woken = || tasks.each_ref().map(|task| task.0.load(Relaxed));
    let [dispatcher, a, b] = tasks.clone().map(Waker::from);
    for (name, waker) in [("a", a), ("b", b)] {
        let attachment = world.instance(name).attachment.unwrap();
        assert!(world.core.poll_message(attachment, &waker).is_pending());
    }
    assert!(world.core.poll_dispatch(&dispatcher).is_pending());
    world.submit("set x 1");
    assert_eq!(woken(), [true, false, false]);
    assert!(world.core.poll_dispatch(&dispatcher).is_pending());
    assert_eq!(woken(), [true, true, false]);
}

#[test]
fn a_scan_starts_with_a_draining_instance_and_starts_over_if_a_drain_begins_under_it() {
    fn page(world: &mut World) -> Page {
        world.settle();
        let mut pages = Vec::new();
        world.core.take(world.session, Waker::noop(), |delivery| {
            if let Delivery::Answer(Answer::Keys(page)) = delivery {
                pages.push(*page);
            }
        });
        pages.pop().unwrap()
    }
    fn go_on(world: &mut World, cursor: u64) -> Page {
        let (count, pattern) = (10, None);
        let action = Action::Scan {
            cursor,
            count,
            pattern,
        };
        world.submit_command(world.core.fingerprinter.command(b"", action));
        page(world)
    }
    let mut world = World::new(Config::default());
    world.run("set x 1; set y 2");
    world.submit("scan");
    world.core.begin_drain("b").unwrap();
    let mut pages = vec![page(&mut world)];
    for last in 0..2 {
        pages.push(go_on(&mut world, pages[last].cursor));
    }
    let keys = Vec::from_iter(pages.iter().map(|page| page.keys.concat()));
    assert_eq!(keys, [b"x", b"y", b"x"]);
    assert_eq!(pages[2].cursor, 0);
}

#[test]
fn a_listing_is_refused_while_a_down_instances_last_key_may_go_back_to_it() {
    let mut world = World::new(Config::default());
    world.run("set x 1");
    world.cut("a");
    assert_eq!(world.run("set x 2; keys"), "1 key_inaccessible");
    assert_ne!(world.run("keys"), "key_inaccessible");
}

#[test]
fn a_replacement_that_crosses_a_write_does_not_lose_the_key() {
    let mut world = World::new(Config::default());
    world.run("set x old; set y old");
    world.submit("set x new");
    world.tell("a", &[Record::Replaced(b"x")]);
    world.tell("b", &[Record::Expired(b"y")]);
    assert_eq!(world.run("get x; get y"), "1 new nil");
    assert_eq!(world.core.sizes().0, 1);
}

#[test]
fn a_down_instance_fails_only_what_needs_its_values() {
    let mut world = World::new(Config::default());
    world.run("set x 1; set y 2; set z 3");
    world.submit("set x 4; get z");
    world.cut("a");
    assert_eq!(world.deliveries(), "outcome_unknown key_inaccessible");
    assert_eq!(
        world.run("get y; incr x; set x 5; get x; del z; get z"),
        "2 key_inaccessible 1 5 1 nil"
    );
}

#[test]
fn only_what_was_not_touched_returns_wherever_the_coordinator_restarts() {
    for restart in ["never", "before", "after"] {
        let mut world = World::new(Config::default());
        world.run("set k old; set 1 _; set r old; set 2 _; set d old; set 3 _; set t old");
        world.cut("a");
        for phase in ["before", "after"] {
            if phase == "after" {
                world.run("set r new; del d; set t new; del t");
            }
            if phase == restart {
                world.restart();
                world.join("b");
            }
        }
        world.join("a");
        assert_eq!(
            world.run("get k; get r; get d; get t"),
            "old new nil nil",
            "{restart}"
        );
        assert_eq!(world.keys_on("a"), "k");
        assert!(world.core.absences.is_empty() && world.saved.absences.is_empty());
    }
}

#[test]
fn a_write_that_an_instance_misses_is_answered_once_that_is_saved() {
    let mut world = World::new(Config::default());
    world.slow_disk = true;
    assert_eq!(world.run("set x 1; del x"), "1 1");
    world.cut("a");
    assert_eq!(world.run("del x; get x"), "");
    world.core.next_changes(Waker::noop()).unwrap();
    world.core.changes_saved(Err(Code::DiskError.error("full")));
    assert_eq!(
        world.run("set y 1; get y"),
        "outcome_unknown nil disk_error nil"
    );
    world.core.changes_saved(Ok(()));
    world.slow_disk = false;
    assert_eq!(world.run("set y 1"), "1");
}

#[test]
fn a_refused_write_leaves_a_down_instance_its_key() {
    let mut world = World::new(Config::default());
    world.run("set x old");
    world.cut("a");
    world.instance("b").full = true;
    assert_eq!(world.run("set x new"), "no_space");
    assert_eq!(world.run("get x"), "key_inaccessible");
    world.join("a");
    assert_eq!(world.run("get x"), "old");
}

#[test]
fn what_crosses_a_refused_write_to_a_down_instances_key_is_not_lost() {
    for deletes in [true, false] {
        let mut world = World::new(Config::default());
        world.run("set x old");
        world.cut("a");
        (world.instance("b").full, world.instance("b").frozen) = (true, true);
        world.submit(if deletes {
            "set x new; del x"
        } else {
            "set x new"
        });
        let read = [world.core.fingerprinter.command(b"x", Action::Get)];
        assert_eq!(world.core.admits(world.session, &read, now()), deletes);
        world.join("a");
        world.instance("b").frozen = false;
        world.deliveries();
        assert_eq!(world.run("get x"), if deletes { "nil" } else { "old" });
    }
}

#[test]
fn nothing_returns_after_a_flush_an_overflow_or_being_forgotten() {
    for writes in ["flush", "set 1 _; set 2 _; set 3 _", "forget"] {
        let limits = Limits {
            max_absence_keys: 2,
            ..Limits::default()
        };
        let mut world = World::new(Config {
            limits,
            ..Config::default()
        });
        world.run("set x old");
        world.cut("a");
        if writes == "forget" {
            assert_eq!(world.core.forget("a"), Ok(1));
        }
        world.run(writes);
        world.restart();
        world.join("a");
        assert_eq!(
            (world.run("get x"), world.keys_on("a")),
            ("nil".into(), "".into()),
            "{writes}"
        );
    }
}

#[test]
fn of_two_copies_the_later_wins_whoever_returns_first() {
    for order in [["a", "b"], ["b", "a"]] {
        let mut world = World::new(Config::default());
        for (name, key, value, stamp) in [
            ("a", "x", "old", 1),
            ("b", "x", "new", 2),
            ("a", "y", "new", 4),
            ("b", "y", "old", 3),
        ] {
            world
                .instance(name)
                .values
                .insert(key.into(), (value.into(), stamp));
        }
        world.restart();
        order.into_iter().for_each(|name| world.join(name));
        assert_eq!(world.run("get x; get y"), "new new");
        assert_eq!([world.keys_on("a"), world.keys_on("b")], ["y", "x"]);
    }
}

#[test]
fn requests_share_a_round_operations_wait_and_a_death_ends_it() {
    let mut world = World::new(Config::default());
    let a = world.instance("a").attachment.unwrap();
    let mut report = world.core.compact().unwrap();
    world.core.needs_compaction(a);
    assert_eq!(world.run("set x 1"), "");
    assert!(
        world
            .instances
            .values_mut()
            .all(|i| i.inbox.drain(..).eq([Kind::Compact(true)]))
    );
    world.core.compacted(a, Default::default());
    assert_eq!(world.deliveries(), "");
    world.cut("b");
    assert_eq!(world.deliveries(), "1");
    assert_eq!(report.try_recv().unwrap().instances.len(), 1);
    assert_eq!(world.core.counters.compaction_rounds, 1);
}

#[test]
fn a_cached_read_skips_the_instance_and_still_counts_for_lru() {
    let mut world = World::cached();
    world.run("set x 1; get x");
    world.instance("a").frozen = true;
    assert_eq!(world.run("get x; get x"), "1 1");
    world.instance("a").frozen = false;
    world.settle();
    assert_eq!(
        (world.instance("a").references, world.core.counters().1.hits),
        (3, 2)
    );
}

#[test]
fn a_fill_that_races_with_a_write_or_a_flush_loses() {
    for (write, expected) in [("set x new", "old 1 new"), ("flush", "old 0 nil")] {
        let mut world = World::cached();
        world.run("set x old");
        world.instance("a").frozen = true;
        assert_eq!(world.run("get x"), "");
        world.run(write);
        world.instance("a").frozen = false;
        assert!(world.serve("a"));
        assert_eq!(world.run("get x"), expected);
    }
}

#[test]
fn whatever_takes_a_value_away_empties_the_cache_and_tells_its_trackers() {
    let causes: [(fn(&mut World), _); 5] = [
        (|world| world.tell("a", &[Record::Replaced(b"x")]), "!x nil"),
        (|world| world.tell("a", &[Record::Expired(b"x")]), "!x nil"),
        (|world| world.submit("del x"), "!x 1 nil"),
        (|world| world.submit("flush"), "!* 0 nil"),
        (|world| world.cut("a"), "!* key_inaccessible"),
    ];
    for (cause, expected) in causes {
        let mut world = World::cached();
        assert_eq!(world.run("set x old; track x"), "1 old");
        cause(&mut world);
        assert_eq!(world.run("get x"), expected);
    }
}

#[test]
fn an_invalidation_follows_the_read_that_it_outdates() {
    let mut world = World::new(Config::default());
    assert_eq!(
        world.run("set x old; track x; set x new; set x newer"),
        "1 old !x 1 1"
    );
}

#[test]
fn large_replies_are_bounded_before_they_are_asked_for() {
    let mut world = World::new(Config::default());
    world.run(&format!("set x {}; set y 1", "v".repeat(8 << 20)));
    world.submit("get x");
    let read = [world.core.fingerprinter.command(b"y", Action::Get)];
    assert!(!world.core.admits(world.session, &read, now()));
    assert_eq!(
        world.run("get x; get x; get x; get y"),
        "vvvvvvvvv vvvvvvvvv vvvvvvvvv busy 1"
    );
    assert!(world.core.admits(world.session, &read, now()));
}
