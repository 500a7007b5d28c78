//! The one error type: a stable code that tells the caller what to do, and a message for people.

use std::fmt;

use tonic::{Status, metadata::MetadataValue};

use crate::v1;

const CODE_METADATA: &str = "redistinto-code";

macro_rules! codes {
    ($($(#[$doc:meta])* $variant:ident = $name:literal, $grpc:ident;)*) => {
        /// The kind of an [`Error`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Code {
            $($(#[$doc])* $variant,)*
        }

        impl Code {
            /// The stable name, such as `key_locked`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// The code with this name. One from a later release is [`Code::Internal`].
            pub fn from_name(name: &str) -> Self {
                match name {
                    $($name => Self::$variant,)*
                    _ => Self::Internal,
                }
            }

            fn grpc(self) -> tonic::Code {
                match self {
                    $(Self::$variant => tonic::Code::$grpc,)*
                }
            }
        }
    };
}

codes! {
    /// The key is over `--max-key-length`.
    KeyTooLong = "key_too_long", InvalidArgument;
    /// The key has no value.
    KeyNotFound = "key_not_found", NotFound;
    /// The writer does not hold the key's lock, or holds it no longer.
    KeyNotLocked = "key_not_locked", FailedPrecondition;
    /// The key's instance is down.
    KeyInaccessible = "key_inaccessible", Unavailable;
    /// Another holds the key's lock.
    KeyLocked = "key_locked", FailedPrecondition;
    /// The value does not fit, even by replacing all that can be replaced.
    NoSpace = "no_space", ResourceExhausted;
    /// The value is over `--max-value-size`.
    ValueTooLarge = "value_too_large", InvalidArgument;
    /// No instance is up.
    NoInstances = "no_instances", Unavailable;
    /// A script, an option or a request is malformed.
    Syntax = "syntax", InvalidArgument;
    /// Waiting for the lock would close a cycle.
    Deadlock = "deadlock", Aborted;
    /// An operator ended the script.
    Killed = "killed", Aborted;
    /// No running script has that id.
    NoSuchScript = "no_such_script", NotFound;
    /// No instance has that name.
    NoSuchInstance = "no_such_instance", NotFound;
    /// The stored value does not suit the operation, as when a counter is not a number.
    InvalidValue = "invalid_value", FailedPrecondition;
    /// The token is missing, wrong, or of a role that may not do this.
    Unauthorized = "unauthorized", PermissionDenied;
    /// A limit is reached, or a port, name or folder is in use.
    Busy = "busy", ResourceExhausted;
    /// A file cannot be read or written.
    DiskError = "disk_error", Internal;
    /// The cluster or the local instance cannot be reached. Nothing was applied.
    Unreachable = "unreachable", Unavailable;
    /// The request was cut off in flight, and may have been applied.
    OutcomeUnknown = "outcome_unknown", Unknown;
    /// A peer broke the protocol.
    Internal = "internal", Internal;
    /// Fewer copies are in sync than `--min-copies` asks for. Nothing was applied.
    TooFewCopies = "too_few_copies", Unavailable;
    /// A step was asked for while scripts are not paused.
    NotPaused = "not_paused", FailedPrecondition;
}

impl Code {
    /// An error of this kind. The message names the cause and what to do about it.
    pub fn error(self, message: impl Into<String>) -> Error {
        Error {
            code: self,
            message: message.into(),
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A refusal or a failure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Error {
    /// What kind it is.
    pub code: Code,
    /// The cause and what to do about it.
    pub message: String,
}

impl From<v1::Error> for Error {
    fn from(error: v1::Error) -> Self {
        Code::from_name(&error.code).error(error.message)
    }
}

impl From<Error> for v1::Error {
    fn from(error: Error) -> Self {
        Self {
            code: error.code.name().into(),
            message: error.message,
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let mut status = Status::new(error.code.grpc(), error.message);
        let name = MetadataValue::from_static(error.code.name());
        status.metadata_mut().insert(CODE_METADATA, name);
        status
    }
}

/// A status without our code comes from the transport. It becomes [`Code::Unreachable`], which a
/// caller whose write was already on its way turns into [`Code::OutcomeUnknown`].
impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let name = status.metadata().get(CODE_METADATA);
        match name.and_then(|name| name.to_str().ok()) {
            Some(name) => Code::from_name(name).error(status.message()),
            None if status.code() == tonic::Code::OutOfRange => {
                Code::ValueTooLarge.error(status.message())
            }
            None => Code::Unreachable.error(format!(
                "the connection to the coordinator failed: {}",
                root_cause(&status).unwrap_or_else(|| status.message().into())
            )),
        }
    }
}

/// Whether a coordinator sent it, and not the transport or some other server.
pub(crate) fn is_ours(status: &Status) -> bool {
    status.metadata().contains_key(CODE_METADATA)
}

/// The innermost source of an error, which for the transport is the only telling one.
pub fn root_cause(error: &dyn std::error::Error) -> Option<String> {
    let sources = std::iter::successors(error.source(), |error| error.source());
    sources.last().map(ToString::to_string)
}
