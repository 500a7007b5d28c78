//! Clusters as `up --in-process`, for the second run of the tests.

use std::{
    env, fs,
    net::SocketAddr,
    os::unix::fs::{DirBuilderExt, symlink},
};

use super::{Process, Sandbox, cluster::listening};

/// Where this is set, a cluster starts in one process.
pub const SWITCH: &str = "REDISTINTO_TEST_IN_PROCESS";

/// How a test fails that asks for one server's process.
pub const APART: &str = "this server has no process of its own";

/// `None` if that is not asked for, or if the instances differ in more than `up` can say.
pub(super) fn start(
    sandbox: &Sandbox,
    any: SocketAddr,
    coordinator: &str,
    instances: &[&str],
) -> Option<(Process, [SocketAddr; 3])> {
    env::var_os(SWITCH)?;
    let (policies, shared): (Vec<_>, Vec<_>) = instances.iter().map(|it| split(it)).unzip();
    let shared = shared
        .first()
        .filter(|first| shared.iter().all(|it| it == *first))?;
    // `up` gives its instances these by itself.
    if ["--token-file", "--tls-", "--replica-of"]
        .iter()
        .any(|it| shared.contains(it))
    {
        return None;
    }
    let names = Vec::from_iter(('a'..).take(instances.len()).map(String::from));
    for name in &names {
        for folder in ["data", name] {
            let mut builder = fs::DirBuilder::new();
            let created = builder
                .recursive(true)
                .mode(0o700)
                .create(sandbox.path(folder));
            created.unwrap();
        }
        symlink(sandbox.path(name), sandbox.path("data").join(name)).unwrap();
    }
    let replacement = match policies.iter().any(Option::is_some) {
        true => {
            let each = policies.iter().map(|it| it.unwrap_or("circular"));
            format!("--replacement {}", Vec::from_iter(each).join(","))
        }
        false => String::new(),
    };
    Some(listening(sandbox.spawn(&format!(
        "up --in-process --json --log-level info --data-dir data --listen {any} \
         --resp-listen {any} --http-listen {any} --instance-names {} \
         {replacement} {shared} {coordinator}",
        names.join(",")
    ))))
}

/// An instance's policy, and its other options.
fn split(options: &str) -> (Option<&str>, String) {
    let mut words = Vec::from_iter(options.split_whitespace());
    let at = words.iter().position(|word| *word == "--replacement");
    let policy = at.and_then(|at| words.drain(at..at + 2).next_back());
    (policy, words.join(" "))
}
