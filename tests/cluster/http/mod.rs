//! The HTTP port: its routes, its guards, and the dashboard in a real browser.

mod browser;
mod dashboard;
mod guards;
mod routes;

use std::time::Duration;

use serde_json::Value;
use ureq::{Agent, http::HeaderMap};

use crate::harness::{Cluster, Sandbox};

const CLIENT_TOKEN: &str = "client-secret";
const OPERATOR_TOKEN: &str = "operator-secret";
const INSTANCE_TOKEN: &str = "instance-secret";

const JSON: (&str, &str) = ("content-type", "application/json");

struct Answer {
    status: u16,
    headers: HeaderMap,
    body: String,
}

impl Answer {
    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("no JSON: {}", self.body))
    }
}

/// Sends a request such as `GET /healthz` to `address`.
fn ask(address: impl ToString, request: &str, headers: &[(&str, &str)], body: &str) -> Answer {
    let (method, path) = request.split_once(' ').unwrap();
    let uri = format!("http://{}{path}", address.to_string());
    let mut request = ureq::http::Request::builder().method(method).uri(uri);
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    let config = Agent::config_builder()
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(Duration::from_secs(90)));
    let agent = config.build().new_agent();
    let (head, mut body) = match method {
        "POST" => agent.run(request.body(body).unwrap()),
        _ => agent.run(request.body(()).unwrap()),
    }
    .unwrap()
    .into_parts();
    Answer {
        status: head.status.as_u16(),
        headers: head.headers,
        body: body.read_to_string().unwrap(),
    }
}

/// A cluster of one instance, with a token for each role. Its commands run as the operator.
fn with_tokens() -> Cluster {
    let sandbox = Sandbox::new();
    sandbox.write("client.token", CLIENT_TOKEN);
    sandbox.write("operator.token", OPERATOR_TOKEN);
    sandbox.write("instance.token", INSTANCE_TOKEN);
    sandbox.write("client.toml", "token-file = 'operator.token'");
    let options = "--entries 8 --client-token-file client.token \
        --operator-token-file operator.token --instance-token-file instance.token";
    Cluster::start_in(sandbox, options, &["--token-file instance.token"])
}
