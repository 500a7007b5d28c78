//! Who may ask: the site that a request comes from, its token, and the bounds on its body.
//!
//! A cluster on loopback usually has no token, so it is the checks on the site that keep a page in
//! the user's browser from driving it.

use std::net::IpAddr;
use std::time::Duration;

use axum::{
    body::{HttpBody, to_bytes},
    extract::{Request, State},
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use redistinto_proto::{Code, Error, key::quoted};
use tokio::time::timeout;

use super::refusal::Refusal;
use crate::{
    front::access::{Role, bearer_token},
    runtime::{Charge, Node},
    settings::Settings,
};

/// How long a client has to send a request's head, and then again its body.
pub const PATIENCE: Duration = Duration::from_secs(10);

const MAX_BODY_BYTES: usize = 1 << 20;

const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

const RESPONSE_HEADERS: [(&str, &str); 5] = [
    ("content-security-policy", CONTENT_POLICY),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// In front of every route.
pub async fn site(State(node): State<Node>, request: Request, next: Next) -> Response {
    let mut response = match check_site(request.headers(), &node.config.access.http_hosts) {
        Ok(()) => next.run(request).await,
        Err(error) => Refusal::from(error).into_response(),
    };
    for (name, value) in RESPONSE_HEADERS {
        let value = HeaderValue::from_static(value);
        (response.headers_mut()).insert(HeaderName::from_static(name), value);
    }
    response
}

fn bytes(headers: &HeaderMap, name: HeaderName) -> Option<&[u8]> {
    headers.get(name).map(HeaderValue::as_bytes)
}

/// Browsers always name the host, so a request that does not is no page's.
fn check_site(headers: &HeaderMap, names: &[String]) -> Result<(), Error> {
    let host = bytes(headers, header::HOST);
    if let Some(host) = host.filter(|host| !is_own(host, names)) {
        return Err(Code::Unauthorized.error(format!(
            "this coordinator is not known as {}; use its address, or add the name to --http-hosts",
            quoted(host)
        )));
    }
    let Some(origin) = bytes(headers, header::ORIGIN) else {
        return Ok(());
    };
    let site = (origin.strip_prefix(b"http://")).or_else(|| origin.strip_prefix(b"https://"));
    if (site.zip(host)).is_some_and(|(site, host)| site.eq_ignore_ascii_case(host)) {
        return Ok(());
    }
    Err(Code::Unauthorized.error(format!(
        "a page from {} may not use this coordinator; a proxy must pass the Host header on",
        quoted(origin)
    )))
}

/// Any other name could be one that a stranger's DNS points here.
fn is_own(host: &[u8], names: &[String]) -> bool {
    let Ok(authority) = Authority::try_from(host) else {
        return false;
    };
    let name = authority.host();
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || name.eq_ignore_ascii_case("localhost")
        || names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// The role of the token that a request bears.
pub fn bearer(settings: &Settings, headers: &HeaderMap) -> Option<Role> {
    settings.role_of(bearer_token(bytes(headers, header::AUTHORIZATION)?)?)
}

/// In front of the routes that need a role. No body is read before the token is checked.
pub async fn role(
    State((node, needed)): State<(Node, Role)>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let access = &node.config.access;
    let role = bearer(&node.config, request.headers());
    access.permit(role, needed).map_err(|error| match role {
        Some(_) => error.into(),
        None => Refusal::new(
            StatusCode::UNAUTHORIZED,
            Code::Unauthorized.error(format!(
                "this needs the {needed} token, sent as `Authorization: Bearer TOKEN`"
            )),
        ),
    })?;
    let mut charge = node.budget.charge();
    let request = match *request.method() {
        Method::POST => with_json_body(request, &mut charge).await?,
        _ => request,
    };
    Ok(next.run(request).await)
}

/// No form can send JSON's content type, and no other site's script can without asking first.
async fn with_json_body(request: Request, charge: &mut Charge) -> Result<Request, Refusal> {
    let refusal = |status, message: &str| Refusal::new(status, Code::Syntax.error(message));
    let (head, body) = request.into_parts();
    let content_type = bytes(&head.headers, header::CONTENT_TYPE).unwrap_or_default();
    let essence = content_type.split(|byte| *byte == b';').next();
    if !essence.is_some_and(|kind| kind.trim_ascii().eq_ignore_ascii_case(b"application/json")) {
        let message = "a POST needs `Content-Type: application/json`";
        return Err(refusal(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    }
    let announced = body.size_hint().upper().unwrap_or(u64::MAX);
    // It is read in pieces, which are then joined.
    charge.grow(2 * announced.min(MAX_BODY_BYTES as u64) as usize)?;
    match timeout(PATIENCE, to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(body)) => Ok(Request::from_parts(head, body.into())),
        Ok(Err(_)) => Err(refusal(
            StatusCode::PAYLOAD_TOO_LARGE,
            "the body is cut short or over 1 MiB; give a long script to `redistinto run`",
        )),
        Err(_) => Err(refusal(
            StatusCode::REQUEST_TIMEOUT,
            "the body did not come in time",
        )),
    }
}
