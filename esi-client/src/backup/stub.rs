//! The `Transfer` service's generated client.

use redistinto_proto::{Code, Error, dial::Connection, v1::transfer_client::TransferClient};
use tonic::Status;

use crate::link;

pub fn stub(connection: Connection) -> TransferClient<Connection> {
    TransferClient::new(connection).max_decoding_message_size(link::MAX_REPLY)
}

/// Why a call did not open.
pub fn refusal(status: Status) -> Error {
    match status.code() {
        tonic::Code::Unimplemented => {
            Code::Internal.error("the coordinator's release has no backups; upgrade it first")
        }
        _ => status.into(),
    }
}
