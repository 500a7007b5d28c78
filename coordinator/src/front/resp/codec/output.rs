//! Writes RESP2 and RESP3.

use redistinto_proto::{Code, Error};

/// The version of Redis that clients are told. Client-side caching asks for 7.4.
pub const REDIS_VERSION: &str = "7.4.0";

/// Bytes for a client, in its version of the protocol.
#[derive(Default)]
pub struct Output {
    pub bytes: Vec<u8>,
    pub resp3: bool,
}

impl Output {
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    fn header(&mut self, marker: u8, number: impl itoa::Integer) {
        self.bytes.push(marker);
        self.raw(itoa::Buffer::new().format(number).as_bytes());
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        self.header(b':', number);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.bytes.reserve(bytes.len() + 16);
        self.header(b'$', bytes.len());
        self.raw(bytes);
        self.raw(b"\r\n");
    }

    pub fn bulks(&mut self, items: impl IntoIterator<Item: AsRef<[u8]>>) {
        items.into_iter().for_each(|item| self.bulk(item));
    }

    /// Text for people, which RESP3 marks as such.
    pub fn text(&mut self, text: &str) {
        if !self.resp3 {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4);
        [b"txt:", text.as_bytes(), b"\r\n"]
            .into_iter()
            .for_each(|part| self.raw(part));
    }

    #[inline]
    pub fn nil(&mut self) {
        self.raw(if self.resp3 { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn nil_array(&mut self) {
        self.raw(if self.resp3 { b"_\r\n" } else { b"*-1\r\n" });
    }

    pub fn array(&mut self, items: usize) {
        self.header(b'*', items);
    }

    pub fn set(&mut self, items: usize) {
        self.header(if self.resp3 { b'~' } else { b'*' }, items);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.resp3 {
            self.header(b'%', pairs)
        } else {
            self.array(pairs * 2)
        }
    }

    /// `message` starts with its prefix, such as `ERR`.
    pub fn error(&mut self, message: &str) {
        self.line(b'-', message.as_bytes());
    }

    /// A client's text cannot end the line.
    pub fn line(&mut self, marker: u8, text: &[u8]) {
        self.bytes.push(marker);
        (self.bytes).extend(
            text.iter()
                .map(|b| if matches!(b, b'\r' | b'\n') { b' ' } else { *b }),
        );
        self.raw(b"\r\n");
    }

    pub fn invalidation(&mut self, key: Option<&[u8]>) {
        self.raw(b">2\r\n$10\r\ninvalidate\r\n");
        match key {
            Some(key) => {
                self.array(1);
                self.bulk(key);
            }
            None => self.nil(),
        }
    }
}

/// One of our errors, under the prefix that Redis has for the like.
pub fn wording(error: &Error) -> String {
    match error.code {
        Code::InvalidValue => format!("ERR {}", error.message),
        Code::NoSpace => format!("OOM {error}"),
        Code::Unauthorized => format!("NOPERM {error}"),
        _ => format!("ERR {error}"),
    }
}
