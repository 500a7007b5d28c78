//! Reads and writes values. Start a cluster with `redistinto up`, then:
//! `cargo run -p redistinto-client --example values [ADDRESS]`

use std::time::Duration;

use futures_util::TryStreamExt;
use redistinto_client::{Client, Error, SetOptions};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let address = std::env::args().nth(1);
    let client = Client::connect(address.as_deref().unwrap_or("127.0.0.1:7380")).await?;

    client
        .set_many([("user:1", "Ana"), ("user:2", "Bruno")])
        .await?;
    println!(
        "{:?}",
        client.get_many(["user:1", "user:2", "user:3"]).await?
    );

    let once = SetOptions::new().if_missing().ttl(Duration::from_secs(30));
    if client.set_with("welcomed:1", "yes", once).await? {
        println!("Welcome! You will not hear this again for 30 seconds.");
    }

    // Calls that are made at the same time travel together.
    let visits = (0..100).map(|_| client.increment("visits", 1));
    let counts = futures_util::future::try_join_all(visits).await?;
    println!("{} visits so far", counts.into_iter().max().unwrap_or(0));

    let users: Vec<_> = client.scan("user:*").try_collect().await?;
    println!("{users:?}");
    Ok(())
}
