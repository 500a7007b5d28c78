//! What to do about an address at which no coordinator could be reached.

use std::{io, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

const PROBE_TIMEOUT: Duration = Duration::from_millis(250);

pub const SILENT: &str = "it may be frozen or cut off, or this may not be the port of its --listen";
pub const STANDING_BY: &str =
    "during a failover try again in a few seconds, and give --coordinator every standby's address";

/// The advice for a connection to `authority` that failed with `cause`.
pub async fn advise(authority: &str, is_default: bool, has_tls: bool, cause: &str) -> &'static str {
    if cause.contains("certificate not valid for name") {
        return "dial a name that the certificate has, or give one as --tls-server-name";
    } else if cause.contains("certificate expired") || cause.contains("not valid yet") {
        return "renew the coordinator's certificate, or check this machine's clock";
    } else if cause.contains("invalid peer certificate") {
        return "--tls-ca must have the coordinator's certificate, or the one that signed it";
    } else if cause.contains("lookup address") {
        return "check the host's name in --coordinator";
    }
    match timeout(PROBE_TIMEOUT, first_bytes(authority)).await {
        Ok(Ok([b'+' | b'-', ..])) => "that port speaks the Redis protocol; give that of --listen",
        Ok(Ok([b'H', b'T', ..])) => "that port speaks HTTP; give that of --listen",
        // A TLS alert, and then the settings with which HTTP/2 opens.
        Ok(Ok([0x15, 3, ..])) if !has_tls => "that port speaks TLS, so give --tls-ca",
        Ok(Ok([0, _, _, 4])) if has_tls => "that port speaks no TLS, so leave out --tls-ca",
        Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => match is_default {
            true => "check that it runs, or give --coordinator; `redistinto up` starts a cluster",
            false => "check that it runs, and that --coordinator has the port of its --listen",
        },
        _ => "check that --coordinator has the port of its --listen, and whether it needs --tls-ca",
    }
}

/// Each of a coordinator's protocols answers this line in its own way, and none acts on it.
async fn first_bytes(authority: &str) -> io::Result<[u8; 4]> {
    let (mut stream, mut bytes) = (TcpStream::connect(authority).await?, [0; 4]);
    stream.write_all(b"PING\r\n").await?;
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}
