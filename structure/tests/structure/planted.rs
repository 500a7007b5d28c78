//! Each check must find a planted fault of each kind, and pass its nearest lawful neighbour.

use std::path::Path;

use crate::{cycles, engines, tree::Tree};

/// A crate of these files, the first of which is its root.
fn tree(files: &[(&str, &str)]) -> Tree {
    let read = |wanted: &Path| {
        let found = files.iter().find(|(file, _)| Path::new(file) == wanted);
        found.map(|(_, source)| source.to_string())
    };
    Tree::read(Path::new(files[0].0), &read)
}

#[test]
fn a_cycle_is_told_file_by_file() {
    let found = cycles::find(&tree(&[
        ("lib.rs", "mod a; mod b; mod c;"),
        ("a.rs", "use crate::b::B; pub struct A;"),
        ("b/mod.rs", "mod deep; pub struct B;"),
        ("b/deep.rs", "fn f() { crate::c::g() }"),
        ("c.rs", "use super::a; pub fn g() {}"),
    ]));
    let told = "a cycle: a.rs names crate::b::B; b/deep.rs names crate::c::g; c.rs names super::a";
    assert_eq!(found, [told]);
}

#[test]
fn each_kind_of_cycle_is_found() {
    // Each is lawful until its `@` is replaced.
    let siblings = "mod a { pub struct A; @ } mod b { use crate::a::A; pub struct B; }";
    let exported = &format!("pub use b::B as Renamed; pub use b::*; {siblings}");
    let nested = &format!("mod up {{ {} }}", siblings.replace("crate", "super"));
    let family = "pub struct P; pub use c::C; @ mod c { use super::P; pub struct C; }";
    let nephew = "struct P; @ mod a { use crate::b::B; } mod b { use crate::P; pub struct B; }";
    for (source, planted) in [
        (siblings, "use crate::b::B;"),
        (siblings, "pub use crate::b::B;"),
        (siblings, "use crate::{b::{self as other}};"),
        (siblings, "use super::b::*;"),
        (siblings, "fn f() { use crate::b::B; }"),
        (siblings, "fn f() -> Vec<crate::b::B> {}"),
        (siblings, "fn f() { vec![(0..crate::b::B)]; }"),
        (siblings, "#[arg(value = crate::b::B)] struct S;"),
        (exported, "use crate::Renamed;"),
        (exported, "use crate::B;"),
        (nested, "use super::b::B;"),
        (family, "fn f(_: C) {}"),
        (family, "fn f() { c::C; }"),
        (nephew, "use a::*;"),
    ] {
        let found = |code: &str| cycles::find(&tree(&[("lib.rs", &source.replace('@', code))]));
        assert_eq!(found(""), [""; 0], "{source}");
        assert_eq!(found(&format!("#[cfg(test)] {planted}")), [""; 0]);
        assert_eq!(found(planted).len(), 1, "{planted} in {source}");
    }
}

fn faults_in(folder: &str, code: &str) -> Vec<String> {
    engines::find(&tree(&[
        ("lib.rs", &format!("mod {folder}; use std::fs as files;")),
        (&format!("{folder}/mod.rs"), "mod part;"),
        (&format!("{folder}/part.rs"), code),
    ]))
}

#[test]
fn each_way_out_of_an_engine_is_found() {
    for planted in [
        "use std::{fmt, fs::File};",
        "use std::net::TcpStream;",
        "use crate::files;",
        "use std::time::*;",
        "fn f() { std::thread::sleep(pause) }",
        "use std::time::Instant as Moment; fn f() { Moment::now(); }",
        "use std::time; fn f() { debug!(at = ?time::Instant::now()); }",
        "fn f(start: Instant) { start.elapsed(); }",
        "fn f(path: &Path) { path.exists(); }",
        "use std::os::unix::fs::FileExt;",
        "use std::time::SystemTime;",
        "use redistinto_proto::unix_millis;",
        "struct S(tokio::sync::Notify);",
        "use std::task::Waker;",
        "use std::hash::RandomState;",
        "fn f() { fastrand::u64(..); }",
        "use std::collections::HashMap; struct S(HashMap<u8, u8>);",
        "use std::collections::HashSet; fn f() { HashSet::new(); }",
        "use hashbrown::HashMap; fn f() { HashMap::<u8, u8>::default(); }",
    ] {
        assert_ne!(faults_in("engine", planted), [""; 0], "{planted}");
        assert_ne!(faults_in("persistence", planted), [""; 0], "{planted}");
        assert_eq!(faults_in("runtime", planted), [""; 0]);
        let in_tests = format!("#[cfg(test)] mod tests {{ {planted} }}");
        assert_eq!(faults_in("engine", &in_tests), [""; 0]);
    }
    let lawful = "use std::{collections::{BTreeMap, HashMap}, time::{Duration, Instant}};
        use std::os::unix::ffi::OsStrExt;
        struct S(HashMap<u8, u8, Seeded>, Instant);
        fn f() { HashMap::default(); fastrand::Rng::with_seed(1); }";
    assert_eq!(faults_in("engine", lawful), [""; 0]);
}
