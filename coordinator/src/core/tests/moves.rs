//! A drain's steps, with failures and clients in between.

use redistinto_proto::wire::{UNDUMPED, Value};

use super::*;

fn ids(world: &World) -> [MemberId; 2] {
    ["a", "b"].map(|name| world.core.member_named(name).unwrap())
}

/// `x` is on `a`, and a drain has copied it to `b`, where it is not synced yet.
fn copied(config: Config) -> World {
    let mut world = World::new(config);
    world.run("set x 1");
    let a = world.core.begin_drain("a").unwrap();
    world.core.freeze(a, &mut vec!["x".into()], 1);
    let value = Value {
        data: "1".into(),
        ..Value::default()
    };
    world.core.copy(world.session, b"x", &value, &[]).unwrap();
    assert_eq!(world.deliveries(), "1");
    world
}

#[test]
fn a_key_whose_move_is_undone_is_not_served_from_the_cache_of_a_down_instance() {
    let mut world = copied(Config {
        read_cache: Some(1 << 20),
        ..Config::default()
    });
    let [a, b] = ids(&world);
    world.cut("a");
    assert_eq!(world.run("get x"), "1");
    world.core.keep(b"x", a, b);
    assert_eq!(world.run("get x; del x; get x"), "key_inaccessible 1 nil");
}

#[test]
fn a_source_that_returns_keeps_a_value_until_its_copy_is_synced() {
    for synced in [true, false] {
        let mut world = copied(Config::default());
        let [a, b] = ids(&world);
        world.cut("a");
        world.join("a");
        assert_eq!(world.keys_on("a"), "x");
        if synced {
            world.core.keep(b"x", b, a);
        } else {
            world.cut("b");
            world.core.keep(b"x", a, b);
            world.join("b");
        }
        assert_eq!(world.run("get x"), "1");
        let holders = [world.keys_on("a"), world.keys_on("b")];
        assert_eq!(holders, if synced { ["", "x"] } else { ["x", ""] });
    }
}

#[test]
fn a_copy_with_no_file_wins_only_once_it_is_synced() {
    for dies in [true, false] {
        let mut world = copied(Config::default());
        let copy = ("1".into(), UNDUMPED);
        world.instance("b").values.insert("x".into(), copy);
        world.restart();
        world.join("b");
        world.instance("b").frozen = true;
        world.join("a");
        world.instance("b").frozen = false;
        assert!(world.serve("b"));
        world.instance("b").frozen = true;
        world.settle();
        assert_eq!(world.keys_on("a"), "x");
        if dies {
            world.cut("b");
        } else {
            world.instance("b").frozen = false;
        }
        world.settle();
        assert_eq!(world.run("get x"), "1");
        assert_eq!(world.keys_on("a"), if dies { "x" } else { "" });
        assert_eq!(world.instance("b").stored.is_empty(), dies);
    }
}

#[test]
fn an_instance_that_is_leaving_is_asked_nothing_more() {
    let mut world = World::new(Config::default());
    let a = world.core.begin_drain("a").unwrap();
    let attachment = world.core.withdraw_if_empty(a).unwrap();
    world.core.dismiss(attachment);
    world.submit("keys; scan; flush");
    world.cut("a");
    assert_eq!(world.deliveries(), "nil nil 0");
}
