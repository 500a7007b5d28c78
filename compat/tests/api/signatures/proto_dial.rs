//! `redistinto_proto::dial`.

use std::{fmt::Debug, time::Duration};

use redistinto_proto::{
    Error, dial::CONNECTION_WINDOW, dial::Connection, dial::Credentials, dial::DEFAULT_ADDRESS,
    dial::FRAME_SIZE, dial::Leader, dial::Target, dial::Tls, dial::Token, v1,
};
use tonic::{service::Interceptor, service::interceptor::InterceptedService};

use crate::signatures::{sendable, some};

const _: &str = DEFAULT_ADDRESS;

const _: u32 = CONNECTION_WINDOW;

const _: u32 = FRAME_SIZE;

fn token() {
    implements!(Token: Send + Sync + Clone + Debug);
    let _: fn(&str) -> Result<Token, Error> = Token::new;
    let _: fn(&Token) -> &str = Token::expose;
}

fn tls() {
    implements!(Tls: Send + Sync + Clone + Debug);
    let _ = Tls {
        authority: some::<Vec<u8>>(),
        server_name: some::<Option<String>>(),
    };
}

fn target() {
    implements!(Target: Send + Sync + Clone + Debug);
    let _ = Target {
        addresses: some::<Vec<String>>(),
        token: some::<Option<Token>>(),
        tls: some::<Option<Tls>>(),
    };
    let _: fn(&str) -> Target = Target::new;
}

async fn target_find_leader(this: &Target, patience: Option<Duration>) -> Result<Leader, Error> {
    sendable(Target::find_leader(this, patience)).await
}

async fn target_connect(
    this: &Target,
    address: &str,
    patience: Option<Duration>,
) -> Result<Leader, Error> {
    sendable(Target::connect(this, address, patience)).await
}

fn credentials() {
    implements!(Credentials: Send + Sync + Clone + Interceptor);
}

const _: fn(Connection) -> InterceptedService<tonic::transport::Channel, Credentials> = |same| same;

fn leader() {
    implements!(Leader: Send + Sync + Clone);
    let _ = Leader {
        address: some::<String>(),
        identity: some::<v1::Identity>(),
        connection: some::<Connection>(),
    };
}
