//! The README's commands, as they are written, but on free ports.

use serde_json::Value;

use crate::harness::{Sandbox, require};

const README: &str = include_str!("../../README.md");
const FREE_PORTS: &str = "--listen 127.0.0.1:0 --resp-listen 127.0.0.1:0 --http-listen 127.0.0.1:0";

/// Each line of each shell block, and its comment.
fn commands() -> impl Iterator<Item = (&'static str, &'static str)> {
    let blocks = README.split("```sh\n").skip(1);
    let lines = blocks.flat_map(|block| block.lines().take_while(|line| *line != "```"));
    lines.map(|line| {
        let (command, comment) = line.split_once('#').unwrap_or((line, ""));
        (command.trim(), comment.trim())
    })
}

#[test]
fn its_commands_work() {
    let sandbox = Sandbox::new();
    sandbox.import("examples");
    let (mut servers, mut ready, mut checked) = (Vec::new(), Value::Null, 0);
    for (command, comment) in commands() {
        let printed = if let Some(arguments) = command.strip_prefix("cargo run --release -- ") {
            let map = sandbox.run(&format!("{arguments} {FREE_PORTS}")).ok();
            assert!(map.contains("1 replacement, 1 compaction"), "{map}");
            map
        } else if command == "redistinto up" {
            let mut up = sandbox.spawn(&format!("up --json {FREE_PORTS}"));
            ready = up.first_report();
            servers.push(up);
            continue;
        } else if let Some(arguments) = command.strip_prefix("redistinto ") {
            let at = &ready["grpc"];
            sandbox.run(&format!("{arguments} --coordinator {at}")).ok()
        } else if let Some(arguments) = command.strip_prefix("redis-cli -p 7379 ") {
            if !require("redis-cli") {
                continue;
            }
            let url = format!("redis://{}", ready["resp"].as_str().unwrap());
            let mut cli = sandbox.program("redis-cli", &format!("-u {url} {arguments}"));
            sandbox.start(&mut cli).finish().ok()
        } else {
            // This is `cargo test`, and `.ci/check-install` installs.
            let elsewhere = ["cargo test", "cargo install --locked --path ."];
            assert!(elsewhere.contains(&command), "nothing runs `{command}`");
            continue;
        };
        if let Some(expected) = comment.strip_prefix("prints ") {
            assert_eq!(printed.trim(), expected, "{command}");
            checked += 1;
        }
    }
    assert!(checked > 0, "the README no longer shows a value being read");
    for mut up in servers {
        up.stop().exited(0);
    }
}
