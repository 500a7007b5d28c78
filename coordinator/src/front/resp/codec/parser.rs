//! Finds requests in the bytes that a Redis client sends.
//!
//! It is incremental: it looks at each byte once, however the input is split. It is bounded: it
//! allocates only for arguments that have arrived, and refuses an excess as soon as it is announced.

use std::ops::Range;

use memchr::memchr;

/// The most arguments in a request.
pub const MAX_ARGUMENTS: usize = 1 << 20;

/// The longest inline request.
pub const MAX_INLINE: usize = 64 << 10;

/// The longest line that announces a length.
const MAX_HEADER: usize = 32;

/// The sizes beyond which input is refused.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// Bytes in one argument.
    pub argument: usize,
    /// Bytes in one request.
    pub request: usize,
}

/// Why the input is no request. The connection cannot go on after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    /// The number of arguments is not a number, or is over [`MAX_ARGUMENTS`].
    Count,
    /// An argument's length is not a number, or is not where its line ends.
    Length,
    /// An argument starts with this instead of `$`, as a nested array does.
    Marker(u8),
    /// An argument of this size is over the bound.
    ArgumentTooLarge(u64),
    /// The request is over the bound.
    RequestTooLarge,
    /// An inline request is over [`MAX_INLINE`].
    InlineTooLong,
    /// An inline request has a quote that is not closed.
    Quotes,
}

/// A whole request.
#[derive(Debug, PartialEq, Eq)]
pub enum Request<'p> {
    /// Where its arguments lie in the input.
    Array(&'p [Range<u32>]),
    /// Its words, with quotes and escapes resolved.
    Inline(Vec<Vec<u8>>),
}

/// What is known of the request at the start of the input.
#[derive(Debug, Default)]
pub struct Parser {
    arguments: Vec<Range<u32>>,
    /// How many arguments it has, once its first line is read.
    count: Option<usize>,
    /// How far it has been read.
    position: usize,
}

impl Parser {
    /// The request at the start of `input`, and its length. After `None`, call again with the same
    /// input and more; after a request, with what follows it.
    #[inline]
    pub fn parse(
        &mut self,
        input: &[u8],
        bounds: Bounds,
    ) -> Result<Option<(Request<'_>, usize)>, Malformed> {
        match input.first() {
            None => Ok(None),
            Some(b'*') => self.array(input, bounds),
            Some(_) => self.inline(input),
        }
    }

    /// Forgets a request that was partly read.
    pub fn reset(&mut self) {
        (self.count, self.position) = (None, 0);
    }

    /// The memory that it takes for a request that was partly read.
    pub fn held_bytes(&self) -> usize {
        self.count.map_or(0, |_| size_of_val(&self.arguments[..]))
    }

    /// Gives back the memory of a large request.
    pub fn shrink(&mut self) {
        if self.count.is_none() && self.arguments.capacity() > 16 {
            self.arguments = Vec::new();
        }
    }

    #[inline]
    fn array(
        &mut self,
        input: &[u8],
        bounds: Bounds,
    ) -> Result<Option<(Request<'_>, usize)>, Malformed> {
        let count = match self.count {
            Some(count) => count,
            None => {
                let Some((count, length)) = header(input, Malformed::Count)? else {
                    return Ok(None);
                };
                if count > MAX_ARGUMENTS as i64 {
                    return Err(Malformed::Count);
                }
                self.arguments.clear();
                self.position = length;
                *self.count.insert(count.max(0) as usize)
            }
        };
        while self.arguments.len() < count {
            let rest = &input[self.position..];
            match rest.first() {
                None => return Ok(None),
                Some(b'$') => {}
                Some(other) => return Err(Malformed::Marker(*other)),
            }
            let Some((size, length)) = header(rest, Malformed::Length)? else {
                return Ok(None);
            };
            let size = u64::try_from(size).map_err(|_| Malformed::Length)?;
            if size > bounds.argument as u64 {
                return Err(Malformed::ArgumentTooLarge(size));
            }
            let start = self.position + length;
            let end = start + size as usize;
            if end > bounds.request {
                return Err(Malformed::RequestTooLarge);
            }
            match input.get(end..end + 2) {
                None => return Ok(None),
                Some(b"\r\n") => self.arguments.push(start as u32..end as u32),
                Some(_) => return Err(Malformed::Length),
            }
            self.position = end + 2;
        }
        let length = self.position;
        self.reset();
        Ok(Some((Request::Array(&self.arguments), length)))
    }

    fn inline(&mut self, input: &[u8]) -> Result<Option<(Request<'_>, usize)>, Malformed> {
        let searched = &input[..input.len().min(MAX_INLINE + 1)];
        let Some(offset) = memchr(b'\n', &searched[self.position..]) else {
            self.position = searched.len();
            return if input.len() > MAX_INLINE {
                Err(Malformed::InlineTooLong)
            } else {
                Ok(None)
            };
        };
        let end = self.position + offset;
        self.reset();
        Ok(Some((Request::Inline(words(&input[..end])?), end + 1)))
    }
}

/// The number after the marker at the start of `input`, and the length of that line.
#[inline]
fn header(input: &[u8], malformed: Malformed) -> Result<Option<(i64, usize)>, Malformed> {
    let digit = |byte: &u8| i64::from(byte - b'0');
    match input {
        [_, a @ b'0'..=b'9', b'\r', b'\n', ..] => return Ok(Some((digit(a), 4))),
        [_, a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            return Ok(Some((digit(a) * 10 + digit(b), 5)));
        }
        [
            _,
            a @ b'1'..=b'9',
            b @ b'0'..=b'9',
            c @ b'0'..=b'9',
            b'\r',
            b'\n',
            ..,
        ] => {
            return Ok(Some((digit(a) * 100 + digit(b) * 10 + digit(c), 6)));
        }
        _ => {}
    }
    let line = &input[..input.len().min(MAX_HEADER)];
    match line.iter().position(|byte| *byte == b'\n') {
        Some(end) => {
            let number = line[1..end]
                .strip_suffix(b"\r")
                .and_then(integer)
                .ok_or(malformed)?;
            Ok(Some((number, end + 1)))
        }
        None if line.len() == MAX_HEADER => Err(malformed),
        None => Ok(None),
    }
}

/// An integer as Redis writes one: no plus sign, no leading zero, no space.
#[inline]
pub fn integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

fn words(mut line: &[u8]) -> Result<Vec<Vec<u8>>, Malformed> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Ok(words);
        }
        let plain = line
            .iter()
            .take_while(|b| !b.is_ascii_whitespace() && !b"\"'".contains(b));
        let mut word: Vec<u8> = plain.copied().collect();
        line = &line[word.len()..];
        if let [quote @ (b'"' | b'\''), rest @ ..] = line {
            line = unquote(*quote, rest, &mut word).ok_or(Malformed::Quotes)?;
        }
        words.push(word);
    }
}

/// Reads up to the closing quote, which must end the word. Gives what follows it.
fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|digit| digit as u8);
    loop {
        let (byte, length) = match (quote, text) {
            (b'"', [b'\\', b'x', high, low, ..]) if hex(high).and(hex(low)).is_some() => {
                (hex(high)? << 4 | hex(low)?, 4)
            }
            (b'"', [b'\\', escaped, ..]) => {
                let named = b"nrtba".iter().position(|name| name == escaped);
                (named.map_or(*escaped, |index| b"\n\r\t\x08\x07"[index]), 2)
            }
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [first, rest @ ..]) if *first == quote => {
                return rest
                    .first()
                    .is_none_or(u8::is_ascii_whitespace)
                    .then_some(rest);
            }
            (_, text) => (*text.first()?, 1),
        };
        word.push(byte);
        text = &text[length..];
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const BOUNDS: Bounds = Bounds {
        argument: 200,
        request: 1000,
    };

    type Requests = Vec<Vec<Vec<u8>>>;

    /// Parses input that arrives `step` bytes at a time.
    fn parse_all(input: &[u8], step: usize) -> (Requests, Option<Malformed>) {
        let (mut parser, mut requests, mut start) = (Parser::default(), Vec::new(), 0);
        for end in (1..=input.len().div_ceil(step)).map(|n| input.len().min(n * step)) {
            loop {
                let rest = &input[start..end];
                let (request, length) = match parser.parse(rest, BOUNDS) {
                    Ok(Some(found)) => found,
                    Ok(None) => break,
                    Err(malformed) => return (requests, Some(malformed)),
                };
                let argument = |at: &Range<u32>| rest[at.start as usize..at.end as usize].to_vec();
                requests.push(match request {
                    Request::Array(arguments) => arguments.iter().map(argument).collect(),
                    Request::Inline(words) => words,
                });
                start += length;
            }
        }
        (requests, None)
    }

    fn encode(requests: &Requests) -> Vec<u8> {
        let mut out = Vec::new();
        for request in requests {
            out.extend(format!("*{}\r\n", request.len()).bytes());
            for argument in request {
                out.extend(
                    [
                        format!("${}\r\n", argument.len()).as_bytes(),
                        argument,
                        b"\r\n",
                    ]
                    .concat(),
                );
            }
        }
        out
    }

    fn requests() -> impl Strategy<Value = Requests> {
        use prop::collection::vec;
        vec(vec(vec(any::<u8>(), 0..150), 0..5), 1..5)
    }

    #[test]
    fn refuses_an_excess_before_it_arrives() {
        let large = format!(
            "*9\r\n{}$200\r\n",
            format!("$200\r\n{:200}\r\n", "").repeat(4)
        );
        for (input, expected) in [
            ("*1048577\r\n", Malformed::Count),
            ("*99999999999999999999\r\n", Malformed::Count),
            ("*1111111111111111111111111111111111", Malformed::Count),
            ("*1\r\n*", Malformed::Marker(b'*')),
            ("*1\r\n$-1\r\n", Malformed::Length),
            ("*1\r\n$1\r\nab\r\n", Malformed::Length),
            ("*1\r\n$201\r\n", Malformed::ArgumentTooLarge(201)),
            (&large, Malformed::RequestTooLarge),
            (&"a".repeat(MAX_INLINE + 1), Malformed::InlineTooLong),
            ("set \"a\"b\n", Malformed::Quotes),
            ("set 'a\n", Malformed::Quotes),
        ] {
            assert_eq!(
                parse_all(input.as_bytes(), 7),
                (vec![], Some(expected)),
                "{input:.40?}"
            );
        }
    }

    #[test]
    fn allocates_nothing_on_a_length_that_it_is_told() {
        let mut parser = Parser::default();
        assert_eq!(parser.parse(b"*1048576\r\n$200\r\n", BOUNDS), Ok(None));
        assert_eq!(parser.arguments.capacity(), 0);
    }

    #[test]
    fn splits_inline_words_as_redis_does() {
        let (requests, _) = parse_all(b" SET\tk \"a\\x41\\n\\\"\" 'b\\'\\n' \"\"\r\n\r\n", 3);
        let words: [&[u8]; 5] = [b"SET", b"k", b"aA\n\"", b"b'\\n", b""];
        assert_eq!(requests, [words.map(Vec::from).to_vec(), vec![]]);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn reads_back_what_was_written_however_it_is_split(requests in requests(), step in 1..64usize) {
            prop_assert_eq!(parse_all(&encode(&requests), step), (requests, None));
        }

        #[test]
        fn mangled_input_gives_the_same_however_it_is_split(
            requests in requests(),
            faults in prop::collection::vec((any::<prop::sample::Index>(), prop::sample::select(&b"*$-019\r\n\"' x"[..])), 1..6),
            step in 1..16usize,
        ) {
            let mut input = encode(&requests);
            faults.into_iter().for_each(|(at, byte)| *at.get_mut(&mut input) = byte);
            prop_assert_eq!(parse_all(&input, step), parse_all(&input, input.len()));
        }
    }
}
