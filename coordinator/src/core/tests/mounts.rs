//! Instances that return with another mount point.

use super::*;
use crate::core::mounts::FORMER_MOUNTS_LAST;

/// `a` has `k`, `e` and `l`. `e` is deleted before it starts with an empty folder, and `l` after.
fn mistyped() -> World {
    let mut world = World::new(Config::default());
    world.run("set k old; set 1 _; set e old; set 2 _; set l old");
    world.cut("a");
    world.run("del e");
    world.join_as("typo", "a");
    assert_eq!(world.run("get k; del l"), "nil 0");
    world
}

fn correct(world: &mut World) -> String {
    world.cut("typo");
    world.join("a");
    world.run("get k; get e; get l")
}

#[test]
fn a_former_mount_point_brings_back_only_what_was_left_alone() {
    for restarts in [false, true] {
        let mut world = mistyped();
        if restarts {
            world.restart();
            world.join_as("typo", "a");
        }
        assert_eq!(correct(&mut world), "old nil nil");
    }
}

#[test]
fn a_former_mount_point_misses_a_flush() {
    let mut world = mistyped();
    world.run("flush");
    assert_eq!(correct(&mut world), "nil nil nil");
}

#[test]
fn a_former_mount_point_is_given_up_in_time_and_costs_nothing_then() {
    let mut world = mistyped();
    let attachments = Vec::from_iter(world.instances.values().filter_map(|i| i.attachment));
    for _ in 0..FORMER_MOUNTS_LAST.div_duration_f64(TICK).ceil() as u32 {
        assert!(!world.core.absences.is_empty());
        attachments.iter().for_each(|a| _ = world.core.beat(*a));
        world.core.tick();
    }
    world.settle();
    assert!(world.core.absences.is_empty() && world.saved.absences.is_empty());
    assert_eq!(correct(&mut world), "nil nil nil");
}

#[test]
fn an_instance_that_always_starts_with_a_new_folder_leaves_a_bounded_trace() {
    let mut world = World::new(Config::default());
    let mut last = "a";
    for folder in "c d e f g h i j k l m n o p q r s t u v".split(' ') {
        world.cut(last);
        world.join_as(folder, "a");
        last = folder;
        assert!((1..=8).contains(&world.saved.roster.former_mounts().count()));
    }
}
