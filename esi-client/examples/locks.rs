//! Four tasks take turns to extend one value. Start a cluster with `redistinto up`, then:
//! `cargo run -p redistinto-client --example locks [ADDRESS]`

use std::time::Duration;

use redistinto_client::{Client, Error};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let address = std::env::args().nth(1);
    let client = Client::connect(address.as_deref().unwrap_or("127.0.0.1:7380")).await?;

    client.delete("guests").await?;
    let guests = ["Ana", "Bruno", "Carla", "Diego"].map(|name| sign(&client, name));
    futures_util::future::try_join_all(guests).await?;
    println!("{:?}", client.get("guests").await?);
    Ok(())
}

async fn sign(client: &Client, name: &str) -> Result<(), Error> {
    let guard = client.lock("guests", Duration::from_secs(5)).await?;
    println!("{name} signs with token {}", guard.fencing_token());
    let so_far = guard.get().await?.unwrap_or_default();
    guard.set([&so_far, name.as_bytes(), b";"].concat()).await?;
    guard.store().await?;
    guard.release().await
}
