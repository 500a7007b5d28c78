//! What the manual lists or quotes agrees with the source.

use super::{all_pages, read};
use crate::harness::Sandbox;

#[test]
fn every_error_code_has_advice() {
    let (source, guide) = (read("proto/src/error.rs"), read("docs/guides/errors.md"));
    let table = source.split("\ncodes! {").nth(1).unwrap();
    let rows = table.lines().take_while(|line| *line != "}");
    let codes = Vec::from_iter(rows.filter_map(|row| row.split('"').nth(1)));
    assert!(codes.len() > 20);
    for code in codes {
        assert!(guide.contains(&format!("\n| `{code}` |")), "{code}");
    }
}

#[test]
fn every_alert_has_advice() {
    let (rules, guide) = (
        read("deploy/prometheus/alerts.yml"),
        read("docs/guides/alerts.md"),
    );
    for (_, alert) in rules.lines().filter_map(|line| line.split_once("alert: ")) {
        assert!(guide.contains(&format!("\n| `{alert}` |")), "{alert}");
    }
}

#[test]
fn every_option_of_the_servers_is_described() {
    let options = |text: &str| -> Vec<String> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
        let options = words.filter(|word| word.starts_with("--"));
        options.map(Into::into).collect()
    };
    let described = options(&String::from_iter(all_pages().into_iter().map(read)));
    for server in ["up", "coordinator", "instance"] {
        let mut missing = options(&Sandbox::new().run(&format!("{server} --help")).ok());
        missing.retain(|option| !described.contains(option));
        assert!(missing.is_empty(), "{server}: {missing:?}");
    }
}

/// Such a block opens with a comment: `From`, and the file's path.
#[test]
fn quoted_code_is_in_its_file() {
    let mut quotes = 0;
    for page in all_pages().into_iter().map(read) {
        for block in page.split("\n```").skip(1).step_by(2) {
            if let [_, comment, code] = Vec::from_iter(block.splitn(3, '\n'))[..]
                && let Some(path) = comment
                    .trim_start_matches(['#', '/'])
                    .strip_prefix(" From ")
            {
                assert!(read(path).contains(code), "{path} lacks\n{code}");
                quotes += 1;
            }
        }
    }
    assert!(quotes > 0);
}
