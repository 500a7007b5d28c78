//! Holds the source of every crate to two rules: its modules form no cycle, and its engines name
//! nothing that a simulation cannot control. Code under `#[cfg(test)]` is free of both.

mod cycles;
mod engines;
mod mentions;
mod planted;
mod tree;

use std::{fs, path::Path};

use tree::Tree;

fn assert_none(find: fn(&Tree) -> Vec<String>) {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let members = fs::read_dir(workspace).unwrap();
    let members = members.map(|member| member.unwrap().path());
    let roots = (members.chain([workspace.into()]))
        .flat_map(|folder| ["src/lib.rs", "src/main.rs"].map(|root| folder.join(root)))
        .filter(|root| root.exists());
    let read = |file: &Path| fs::read_to_string(workspace.join(file)).ok();
    let trees = roots.map(|root| Tree::read(root.strip_prefix(workspace).unwrap(), &read));
    let trees = Vec::from_iter(trees);
    assert!(trees.len() > 1, "the workspace's crates were not found");
    let faults = Vec::from_iter(trees.iter().flat_map(find));
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

#[test]
fn imports_go_one_way() {
    assert_none(cycles::find);
}

#[test]
fn engines_name_no_socket_file_clock_thread_waker_or_chance() {
    assert_none(engines::find);
}
