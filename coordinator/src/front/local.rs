//! The links of instances that run in this process.

use std::{convert::Infallible, future::ready, sync::Arc};

use futures_util::{
    FutureExt, StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use redistinto_proto::{
    Code, Error,
    link::{
        local::{Attached, Host},
        v2::{Beat, FromInstance, Hello, to_instance::Kind},
    },
};
use tokio::sync::{SetOnce, oneshot};

use crate::{model::Attachment, runtime::Node};

/// It has its node once the coordinator serves.
#[derive(Clone, Default)]
pub struct Local(pub Arc<SetOnce<Node>>);

impl Host for Local {
    fn attach(&self, hello: Hello) -> BoxFuture<'static, Result<Attached, Error>> {
        attach(self.clone(), hello).boxed()
    }

    fn echo(&self, beats: BoxStream<'static, Beat>) -> Result<BoxStream<'static, Beat>, Error> {
        let node = self.0.get().ok_or_else(not_serving)?;
        Ok(node.cluster()?.echo(beats).boxed())
    }
}

fn not_serving() -> Error {
    Code::Unreachable.error("the coordinator does not serve")
}

async fn attach(local: Local, hello: Hello) -> Result<Attached, Error> {
    let cluster = local.0.wait().await.cluster()?;
    // Messages come by calls, so this stream only tells when the instance has left.
    let (presence, left) = oneshot::channel::<Infallible>();
    let incoming = stream::once(left).filter_map(|_| ready(None::<Result<FromInstance, Error>>));
    let mut messages = cluster.clone().attach(hello, None, incoming).await?.boxed();
    let Some(Kind::Welcome(welcome)) = messages.next().await else {
        return Err(not_serving());
    };
    let attachment = Attachment(welcome.attachment);
    Ok(Attached {
        messages: stream::iter([Kind::Welcome(welcome)])
            .chain(messages)
            .boxed(),
        deliver: Box::new(move |message| {
            let _held = &presence;
            cluster.deliver(attachment, message);
        }),
    })
}
