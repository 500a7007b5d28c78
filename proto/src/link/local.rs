//! The link between a coordinator and an instance of the same process: the same messages, passed
//! by calls.

use futures_util::{future::BoxFuture, stream::BoxStream};

use super::v2::{Beat, FromInstance, Hello, to_instance};
use crate::Error;

/// A coordinator, as an instance in its process sees it.
pub trait Host: Send + Sync {
    /// Admits the instance, as the `Attach` RPC does.
    fn attach(&self, hello: Hello) -> BoxFuture<'static, Result<Attached, Error>>;

    /// Echoes its heartbeats, as the `Heartbeat` RPC does.
    fn echo(&self, beats: BoxStream<'static, Beat>) -> Result<BoxStream<'static, Beat>, Error>;
}

/// An instance's two ends of an attachment.
pub struct Attached {
    /// Each poll asks the coordinator's engine for its next message.
    pub messages: BoxStream<'static, to_instance::Kind>,
    /// Hands a message to that engine. Dropping it ends the attachment.
    pub deliver: Box<dyn FnMut(FromInstance) + Send>,
}
