//! The files in `deploy/`: checked by their own tools, and started as they are written.

mod alerts;
mod kubernetes;
mod systemd;

use std::{fs, path::Path};

fn read(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy");
    fs::read_to_string(folder.join(name)).unwrap()
}

/// The status and the body of an HTTP GET, if there is an answer.
fn get(url: &str) -> Option<(u16, String)> {
    let config = ureq::Agent::config_builder().proxy(None);
    let agent = config.http_status_as_error(false).build().new_agent();
    let (head, mut body) = agent.get(url).call().ok()?.into_parts();
    Some((head.status.as_u16(), body.read_to_string().ok()?))
}
