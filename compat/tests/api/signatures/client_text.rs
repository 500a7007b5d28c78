//! `redistinto_client::text`.

use std::{
    fmt::{Debug, Display},
    path::Path,
};

use redistinto_client::{text::Text, text::TextError, text::decode, text::read, text::read_file};

use crate::signatures::{is, some};

fn text() {
    implements!(Text: Send + Sync + Clone + Debug + Eq);
    let _ = Text {
        content: some::<String>(),
        warning: some::<Option<String>>(),
    };
}

fn text_error() {
    implements!(TextError: Send + Sync + Debug + std::error::Error + Display + From<std::io::Error>);
    let _ = TextError::Missing;
    let _ = TextError::Folder;
    let _ = TextError::Binary;
    match some::<TextError>() {
        TextError::Damaged(a) => is::<&'static str>(a),
        TextError::TooLarge(a) => is::<u64>(a),
        TextError::Io(a) => is::<std::io::Error>(a),
        _ => {}
    }
}

const _: fn(&Path, u64) -> Result<Text, TextError> = read_file;

fn call_read(source: impl std::io::Read, limit: u64) -> Result<Text, TextError> {
    read(source, limit)
}

const _: fn(Vec<u8>) -> Result<Text, TextError> = decode;
