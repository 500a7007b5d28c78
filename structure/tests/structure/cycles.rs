//! Finds cycles at each level of the module tree, among a module's own code and its children.
//!
//! A child stands for all that is below it. A name counts where it is defined, not where it is
//! re-exported, and to re-export a child's item is not to use it. Method calls are not followed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::{
    mentions::Name,
    tree::{Target, Tree},
};

/// What each module depends on, with one reason for each.
type Graph = BTreeMap<Name, BTreeMap<Name, String>>;

pub fn find(tree: &Tree) -> Vec<String> {
    let (mut faults, mut reported) = (Vec::new(), BTreeSet::new());
    for (level, graph) in levels(tree) {
        for cycle in graph
            .keys()
            .filter_map(|start| shortest_cycle(&graph, start))
        {
            if reported.insert((level.clone(), BTreeSet::from_iter(cycle.clone()))) {
                let steps = cycle.iter().zip(cycle.iter().cycle().skip(1));
                let reasons = Vec::from_iter(steps.map(|(from, to)| graph[from][to].as_str()));
                faults.push(format!("a cycle: {}", reasons.join("; ")));
            }
        }
    }
    faults
}

fn levels(tree: &Tree) -> BTreeMap<Name, Graph> {
    let mut levels = BTreeMap::<Name, Graph>::new();
    for (name, module) in &tree.0 {
        let imports = module.mentions.imports.iter();
        let imports = imports.map(|import| (&import.path, Some(import)));
        let paths = module.mentions.paths.iter().map(|used| (&used.path, None));
        for (path, import) in imports.chain(paths) {
            // A lone word in code that spells a module is a variable.
            let target = match tree.resolve(name, path) {
                Target::Item(target) => target,
                Target::Module(target) if import.is_some() => target,
                _ => continue,
            };
            let is_export = import.is_some_and(|import| import.is_export);
            if target == *name || is_export && target.starts_with(name) {
                continue;
            }
            let shared = name.iter().zip(&target).take_while(|(a, b)| a == b).count();
            let node = |module: &Name| Name::from_iter(module.iter().take(shared + 1).cloned());
            let graph = levels.entry(name[..shared].into()).or_default();
            let edge = graph.entry(node(name)).or_default().entry(node(&target));
            edge.or_insert_with(|| format!("{} names {}", module.file.display(), path.join("::")));
        }
    }
    levels
}

fn shortest_cycle(graph: &Graph, start: &Name) -> Option<Vec<Name>> {
    let (mut open, mut seen) = (VecDeque::from([vec![start.clone()]]), BTreeSet::new());
    while let Some(trail) = open.pop_front() {
        for next in graph
            .get(trail.last()?)
            .into_iter()
            .flat_map(BTreeMap::keys)
        {
            if next == start {
                return Some(trail);
            } else if seen.insert(next) {
                open.push_back([&trail[..], std::slice::from_ref(next)].concat());
            }
        }
    }
    None
}
