//! Every link within the project leads to a file, and to a heading of it if it names one.

use std::collections::BTreeSet;

use super::{all_pages, in_project, read};

/// The lines outside code blocks.
fn prose(page: &str) -> impl Iterator<Item = &str> {
    page.split("\n```").step_by(2).flat_map(str::lines)
}

/// The targets of a page's links and images, other than web addresses.
fn targets(page: &str) -> impl Iterator<Item = &str> {
    let ends = prose(page).flat_map(|line| line.split("](").skip(1));
    let targets = ends.filter_map(|end| Some(end.split_once(')')?.0));
    targets.filter(|target| !target.contains("://"))
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &str) -> BTreeSet<String> {
    let mut anchors = BTreeSet::new();
    for heading in prose(page).filter(|line| line.starts_with('#')) {
        let mut plain = heading.trim_start_matches('#').trim().to_lowercase();
        plain.retain(|c| c.is_alphanumeric() || " -_".contains(c));
        let plain = plain.replace(' ', "-");
        let (mut anchor, mut repeats) = (plain.clone(), 0);
        while !anchors.insert(anchor) {
            repeats += 1;
            anchor = format!("{plain}-{repeats}");
        }
    }
    anchors
}

fn leads_somewhere(page: &str, target: &str) -> bool {
    let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
    let path = match file {
        "" => in_project(page),
        _ => in_project(page).with_file_name(file),
    };
    path.exists() && (anchor.is_empty() || anchors(&read(path)).contains(anchor))
}

#[test]
fn every_link_and_anchor_exists() {
    let mut broken = Vec::new();
    for page in all_pages() {
        let text = read(&page);
        let dead = targets(&text).filter(|target| !leads_somewhere(&page, target));
        broken.extend(dead.map(|target| format!("{page}: {target}")));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_leads_to_every_page() {
    let readme = read("README.md");
    let linked = BTreeSet::from_iter(targets(&readme).chain(["README.md"]));
    for page in all_pages() {
        assert!(linked.contains(&*page), "{page}");
    }
}

#[test]
fn a_wrong_file_or_anchor_is_noticed() {
    assert!(leads_somewhere("docs/lua.md", "../README.md#licence"));
    assert!(!leads_somewhere("docs/lua.md", "README.md"));
    assert!(!leads_somewhere("docs/lua.md", "#licence"));
    let page = "# It's `up`, 1\n[a](b) [c](https://d)\n```sh\n# [e](f)\n```\n## It's up 1";
    assert_eq!(Vec::from_iter(anchors(page)), ["its-up-1", "its-up-1-1"]);
    assert_eq!(Vec::from_iter(targets(page)), ["b"]);
}
