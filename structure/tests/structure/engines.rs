//! Finds what would keep an engine from running the same way twice under a simulation.

use std::collections::BTreeSet;

use crate::tree::{Target, Tree};

/// The modules that are held to the rule, each with all that is below it.
const ENGINES: [&str; 2] = ["engine", "persistence"];

/// Methods that read the clock or the disk, though their types are harmless.
const FORBIDDEN_METHODS: &[&str] = &[
    "elapsed",
    "canonicalize",
    "exists",
    "is_dir",
    "is_file",
    "read_dir",
    "read_link",
    "symlink_metadata",
    "try_exists",
];

/// Other crates' paths, each with all that is below it.
const FORBIDDEN: &[&str] = &[
    "std::env",
    "std::fs",
    "std::net",
    "std::io::stderr",
    "std::io::stdin",
    "std::io::stdout",
    "std::os::fd",
    "std::os::unix::fs",
    "std::os::unix::io",
    "std::os::unix::net",
    "std::sync::Condvar",
    "std::sync::mpsc",
    "std::process",
    "std::thread",
    "std::thread_local",
    "std::task",
    "std::time::Instant::now",
    "std::time::SystemTime",
    "std::time::UNIX_EPOCH",
    "std::hash::RandomState",
    "std::collections::hash_map::RandomState",
    "core::task",
    "thread_local",
    "futures_util::task",
    "hashbrown::DefaultHashBuilder",
    "fastrand::Rng::new",
    "fastrand::Rng::default",
    "getrandom",
    "libc",
    "memmap2",
    "rand",
    "redistinto_proto::unix_millis",
    "redistinto_proto::uptime",
    "redistinto_proto::dial",
    "rustix",
    "tokio",
    "tokio_stream",
    "tokio_util",
    "tonic::transport",
];

pub fn find(tree: &Tree) -> Vec<String> {
    let mut faults = BTreeSet::new();
    for (name, module) in &tree.0 {
        if !name.iter().any(|part| ENGINES.contains(&part.as_str())) {
            continue;
        }
        let (mentions, file) = (&module.mentions, module.file.display());
        let imports = mentions.imports.iter().map(|import| (&import.path, None));
        let paths = (mentions.paths.iter()).map(|used| (&used.path, Some(used.arguments)));
        for (path, arguments) in imports.chain(paths) {
            let Target::Foreign(path) = tree.resolve(name, path) else {
                continue;
            };
            let path = Vec::from_iter(path.iter().map(String::as_str));
            if is_forbidden(&path) {
                faults.insert(format!("{file} names {}", path.join("::")));
            } else if arguments.is_some_and(|count| has_default_hasher(&path, count)) {
                let path = path.join("::");
                faults.insert(format!("{file} names {path} with a random hasher"));
            }
        }
        for method in &mentions.methods {
            if FORBIDDEN_METHODS.contains(&method.as_str()) {
                faults.insert(format!("{file} calls {method}()"));
            }
        }
        let globs = mentions.imports.iter().filter(|import| import.alias == "*");
        for glob in globs.filter(|glob| glob.path[0] == "std") {
            let path = glob.path.join("::");
            faults.insert(format!("{file} hides what it names behind {path}::*"));
        }
    }
    faults.into_iter().collect()
}

fn is_forbidden(path: &[&str]) -> bool {
    // Its free functions draw from a generator that seeds itself.
    matches!(path, ["fastrand", function] if *function != "Rng")
        || (FORBIDDEN.iter()).any(|name| path.starts_with(&Vec::from_iter(name.split("::"))))
}

/// `default()` and `from_iter()` take their hasher from a type, which is judged where it is named.
fn has_default_hasher(path: &[&str], arguments: usize) -> bool {
    matches!(path[0], "std" | "hashbrown")
        && matches!(
            (path, arguments),
            ([.., "HashMap"], 2)
                | ([.., "HashSet"], 1)
                | ([.., "HashMap", _], 2)
                | ([.., "HashSet", _], 1)
                | (
                    [.., "HashMap" | "HashSet", "new" | "with_capacity" | "from"],
                    _
                )
        )
}
