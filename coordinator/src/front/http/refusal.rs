//! Errors as HTTP responses, in the JSON form that the command line has too.

use axum::{
    Json,
    extract::rejection::{JsonRejection, QueryRejection},
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use redistinto_proto::{Code, Error};
use serde_json::json;

pub type Reply<T> = Result<Json<T>, Refusal>;

pub struct Refusal {
    status: StatusCode,
    error: Error,
    line: Option<u64>,
}

impl Refusal {
    pub fn new(status: StatusCode, error: Error) -> Self {
        let line = None;
        Self {
            status,
            error,
            line,
        }
    }

    pub fn at(self, line: Option<u64>) -> Self {
        Self { line, ..self }
    }

    pub fn no_route() -> Self {
        let message = "there is no such route; try /, /metrics, /healthz or /readyz";
        Self::new(StatusCode::NOT_FOUND, Code::Syntax.error(message))
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error.code {
            Code::Syntax | Code::KeyTooLong | Code::ValueTooLarge => StatusCode::BAD_REQUEST,
            Code::Unauthorized => StatusCode::FORBIDDEN,
            Code::KeyNotFound | Code::NoSuchScript | Code::NoSuchInstance => StatusCode::NOT_FOUND,
            Code::Unreachable | Code::NoInstances | Code::KeyInaccessible | Code::Busy => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Code::Internal | Code::DiskError | Code::OutcomeUnknown => {
                StatusCode::INTERNAL_SERVER_ERROR
            }
            _ => StatusCode::CONFLICT,
        };
        Self::new(status, error)
    }
}

impl From<JsonRejection> for Refusal {
    fn from(rejection: JsonRejection) -> Self {
        Code::Syntax.error(rejection.body_text()).into()
    }
}

impl From<QueryRejection> for Refusal {
    fn from(rejection: QueryRejection) -> Self {
        Code::Syntax.error(rejection.body_text()).into()
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let (code, message) = (self.error.code.name(), self.error.message);
        let error = json!({"code": code, "message": message, "file": null, "line": self.line});
        let mut response = (self.status, Json(json!({"error": error}))).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            let scheme = HeaderValue::from_static("Bearer");
            (response.headers_mut()).insert(header::WWW_AUTHENTICATE, scheme);
        }
        response
    }
}
