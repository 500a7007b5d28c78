//! JSON as a value. Its strings can have any bytes, since the encoder passes them on as they are.

use mlua::{Error, Result, Value};

use crate::front::resp::lua::{arguments::Arguments, run::fail};

enum Token {
    Mark(u8),
    Scalar(Value),
    End,
    Bad(&'static str),
}

struct Decoder<'a> {
    arguments: &'a Arguments<'a>,
    text: &'a [u8],
    at: usize,
    /// Where the last token starts, or where it is at fault.
    start: usize,
}

pub fn decode(arguments: &Arguments) -> Result<Value> {
    let text = arguments.string(0)?.as_bytes();
    let mut decoder = Decoder {
        arguments,
        text: &text,
        at: 0,
        start: 0,
    };
    let first = decoder.token()?;
    let value = decoder.value(first, 0)?;
    match decoder.token()? {
        Token::End => Ok(value),
        other => Err(decoder.expected("the end", other)),
    }
}

impl Decoder<'_> {
    fn expected(&self, wanted: &str, found: Token) -> Error {
        let found = match found {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Bad(fault) => fault,
        };
        let place = self.start + 1;
        fail(
            self.arguments.lua,
            format!("Expected {wanted} but found {found} at character {place}"),
        )
    }

    fn value(&mut self, first: Token, depth: usize) -> Result<Value> {
        let (lua, depth) = (self.arguments.lua, depth + 1);
        let (close, wanted) = match first {
            Token::Scalar(value) => return Ok(value),
            Token::Mark(b'[') => (b']', "comma or array end"),
            Token::Mark(b'{') => (b'}', "comma or object end"),
            other => return Err(self.expected("value", other)),
        };
        if self.arguments.run.is_too_deep(depth)? {
            let place = self.at;
            return Err(fail(
                lua,
                format!("Found too many nested data structures ({depth}) at character {place}"),
            ));
        }
        let (table, mut token) = (lua.create_table()?, self.token()?);
        if matches!(token, Token::Mark(mark) if mark == close) {
            return Ok(Value::Table(table));
        }
        for place in 1.. {
            let (key, first) = match close {
                b']' => (Value::Integer(place), token),
                _ => (self.key(token)?, self.token()?),
            };
            table.raw_set(key, self.value(first, depth)?)?;
            token = match self.token()? {
                Token::Mark(b',') => self.token()?,
                Token::Mark(mark) if mark == close => break,
                other => return Err(self.expected(wanted, other)),
            };
        }
        Ok(Value::Table(table))
    }

    fn key(&mut self, token: Token) -> Result<Value> {
        let Token::Scalar(key @ Value::String(_)) = token else {
            return Err(self.expected("object key string", token));
        };
        match self.token()? {
            Token::Mark(b':') => Ok(key),
            other => Err(self.expected("colon", other)),
        }
    }

    fn token(&mut self) -> Result<Token> {
        let spaces = self.text[self.at..]
            .iter()
            .take_while(|it| b" \t\r\n".contains(it));
        self.start = self.at + spaces.count();
        let rest = &self.text[self.start..];
        let (length, token) = match rest {
            [] => (0, Token::End),
            [b'"', ..] => return self.string(),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (1, Token::Mark(*mark)),
            _ if rest.starts_with(b"true") => (4, Token::Scalar(Value::Boolean(true))),
            _ if rest.starts_with(b"false") => (5, Token::Scalar(Value::Boolean(false))),
            _ if rest.starts_with(b"null") => (4, Token::Scalar(Value::NULL)),
            [first, ..] => {
                let is_part = |it: &&u8| it.is_ascii_alphanumeric() || b"+-.".contains(it);
                let length = rest.iter().take_while(is_part).count();
                match str::from_utf8(&rest[..length]).map(str::parse) {
                    Ok(Ok(number)) if *first != b'.' => {
                        (length, Token::Scalar(Value::Number(number)))
                    }
                    _ if matches!(first, b'+' | b'-' | b'0'..=b'9') => {
                        (0, Token::Bad("invalid number"))
                    }
                    _ => (0, Token::Bad("invalid token")),
                }
            }
        };
        self.at = self.start + length;
        Ok(token)
    }

    fn string(&mut self) -> Result<Token> {
        let (mut bytes, mut rest) = (Vec::new(), &self.text[self.start + 1..]);
        let fault = loop {
            rest = match rest {
                [] | [0, ..] => break "unexpected end of string",
                [b'"', rest @ ..] => {
                    self.at = self.text.len() - rest.len();
                    return Ok(Token::Scalar(Value::String(
                        self.arguments.lua.create_string(bytes)?,
                    )));
                }
                [b'\\', b'u', ..] => match unicode(rest) {
                    Some(c) => {
                        bytes.extend(c.encode_utf8(&mut [0; 4]).bytes());
                        &rest[6 * c.len_utf16()..]
                    }
                    None => break "invalid unicode escape code",
                },
                [b'\\', rest @ ..] => {
                    match b"\"\\/bfnrt".iter().position(|it| Some(it) == rest.first()) {
                        Some(place) => {
                            bytes.push(b"\"\\/\x08\x0c\n\r\t"[place]);
                            &rest[1..]
                        }
                        None => break "invalid escape code",
                    }
                }
                [byte, rest @ ..] => {
                    bytes.push(*byte);
                    rest
                }
            };
        };
        self.start = self.text.len() - rest.len();
        Ok(Token::Bad(fault))
    }
}

/// The character of one escape, or of two that are a surrogate pair.
fn unicode(text: &[u8]) -> Option<char> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let digits = escape
            .strip_prefix(b"\\u")
            .filter(|it| it.iter().all(u8::is_ascii_hexdigit))?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    });
    char::decode_utf16(units).next()?.ok()
}
