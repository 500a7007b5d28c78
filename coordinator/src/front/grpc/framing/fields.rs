//! Walks a message's repeated fields without decoding them, which can take fifty times the memory.

use bytes::{Buf, Bytes};
use prost::{
    DecodeError,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use redistinto_proto::{Code, Error};

fn malformed(cause: DecodeError) -> Error {
    Code::Syntax.error(cause.to_string())
}

pub fn decode<M: prost::Message + Default>(bytes: Bytes) -> Result<M, Error> {
    M::decode(bytes).map_err(malformed)
}

/// Goes past the next nested message with this field number, and gives its length.
fn skip_past(message: &mut &[u8], number: u32) -> Result<Option<usize>, DecodeError> {
    while !message.is_empty() {
        let (found, kind) = decode_key(message)?;
        let mut field = *message;
        skip_field(kind, found, message, DecodeContext::default())?;
        if (found, kind) == (number, WireType::LengthDelimited) {
            return Ok(Some(decode_varint(&mut field)? as usize));
        }
    }
    Ok(None)
}

/// Takes the next nested message with this field number off the front of `message`.
pub fn next_field(message: &mut Bytes, number: u32) -> Result<Option<Bytes>, Error> {
    let mut rest = &message[..];
    let length = skip_past(&mut rest, number).map_err(malformed)?;
    let end = message.len() - rest.len();
    let field = length.map(|length| message.slice(end - length..end));
    match end < message.len() {
        true => message.advance(end),
        false => *message = Bytes::new(),
    }
    Ok(field)
}

pub fn count_fields(mut message: &[u8], number: u32) -> Result<usize, Error> {
    let mut count = 0;
    while skip_past(&mut message, number)
        .map_err(malformed)?
        .is_some()
    {
        count += 1;
    }
    Ok(count)
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use redistinto_proto::v1;

    use super::*;

    #[test]
    fn fields_are_those_that_decoding_finds() {
        let statement = |size| v1::Statement {
            key: vec![7; size].into(),
            ..Default::default()
        };
        let request = v1::RunRequest {
            open: Some(v1::Open::default()),
            statements: [0, 300, 1].map(statement).into(),
        };
        let mut bytes = Bytes::from(request.encode_to_vec());
        assert_eq!(count_fields(&bytes, 2), Ok(3));
        assert!(count_fields(&bytes[..100], 2).is_err());
        let fields = std::iter::from_fn(|| next_field(&mut bytes, 2).unwrap());
        let found: Result<Vec<v1::Statement>, _> = fields.map(decode).collect();
        assert_eq!(found, Ok(request.statements));
    }
}
