//! Lua's patterns. Its own matcher cannot be interrupted, and overflows the stack on a long pattern.

const MAX_CAPTURES: usize = 32;
const MAX_DEPTH: u32 = 200;
/// The steps between two looks at the time.
const STEPS: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    Pattern(&'static str),
    Interrupted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capture {
    Open(usize),
    Closed(usize, usize),
    Position(usize),
}

type Matched = Result<Option<usize>, Fault>;

pub struct Matcher<'a> {
    subject: &'a [u8],
    pattern: &'a [u8],
    pub captures: Vec<Capture>,
    steps: usize,
    is_interrupted: &'a dyn Fn() -> bool,
}

fn is_of_class(byte: u8, class: u8) -> bool {
    let is_member = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == 0x0b,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == class,
    };
    is_member == class.is_ascii_lowercase()
}

/// Whether a byte matches one item: a character, a dot, a class or a set.
fn is_in(byte: u8, item: &[u8]) -> bool {
    let (mut set, is_wanted) = match item {
        [b'[', b'^', set @ .., _] => (set, false),
        [b'[', set @ .., _] => (set, true),
        [b'%', class] => return is_of_class(byte, *class),
        _ => return item == b"." || item == [byte],
    };
    loop {
        let is_member;
        (is_member, set) = match set {
            [] => return !is_wanted,
            [b'%', class, rest @ ..] => (is_of_class(byte, *class), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [one, rest @ ..] => (*one == byte, rest),
        };
        if is_member {
            return is_wanted;
        }
    }
}

/// Splits the first item off a pattern that is not empty.
fn split_item(pattern: &[u8]) -> Result<(&[u8], &[u8]), Fault> {
    let mut length = match pattern {
        [b'%'] => return Err(Fault::Pattern("malformed pattern (ends with '%')")),
        [b'%', ..] => return Ok(pattern.split_at(2)),
        [b'[', b'^', ..] => 2,
        [b'[', ..] => 1,
        _ => return Ok(pattern.split_at(1)),
    };
    while let Some(byte) = pattern.get(length) {
        length += if *byte == b'%' { 2 } else { 1 };
        if pattern.get(length) == Some(&b']') {
            return Ok(pattern.split_at(length + 1));
        }
    }
    Err(Fault::Pattern("malformed pattern (missing ']')"))
}

impl<'a> Matcher<'a> {
    /// A pattern ends at its first zero.
    pub fn new(subject: &'a [u8], pattern: &'a [u8], is_interrupted: &'a dyn Fn() -> bool) -> Self {
        Self {
            subject,
            pattern: &pattern[..memchr::memchr(0, pattern).unwrap_or(pattern.len())],
            captures: Vec::new(),
            steps: 0,
            is_interrupted,
        }
    }

    /// Takes a `^` off the pattern, and tells whether it had one.
    pub fn take_anchor(&mut self) -> bool {
        let rest = self.pattern.strip_prefix(b"^");
        rest.map(|rest| self.pattern = rest).is_some()
    }

    /// Where a match that starts at `start` ends.
    pub fn match_at(&mut self, start: usize) -> Matched {
        self.captures.clear();
        self.rest(start, self.pattern, 0)
    }

    pub fn spend(&mut self, steps: usize) -> Result<(), Fault> {
        self.steps += steps;
        match self.steps >= STEPS && std::mem::take(&mut self.steps) > 0 && (self.is_interrupted)()
        {
            true => Err(Fault::Interrupted),
            false => Ok(()),
        }
    }

    fn has(&mut self, at: usize, item: &[u8]) -> Result<bool, Fault> {
        self.spend(item.len())?;
        Ok(self.subject.get(at).is_some_and(|byte| is_in(*byte, item)))
    }

    fn rest(&mut self, mut at: usize, mut pattern: &[u8], depth: u32) -> Matched {
        if depth > MAX_DEPTH {
            return Err(Fault::Pattern("pattern too complex"));
        }
        loop {
            self.spend(1)?;
            let end;
            (end, pattern) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.subject.len()).then_some(at)),
                [b'(', b')', rest @ ..] => {
                    return self.open(Capture::Position(at), at, rest, depth);
                }
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(Fault::Pattern("unbalanced pattern")),
                [b'%', b'f', rest @ ..] => self.frontier(at, rest)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => match split_item(pattern)? {
                    (item, [b'?', rest @ ..]) => {
                        if self.has(at, item)?
                            && let Some(end) = self.rest(at + 1, rest, depth + 1)?
                        {
                            return Ok(Some(end));
                        }
                        (Some(at), rest)
                    }
                    (item, [b'*', rest @ ..]) => return self.longest(at, (item, 0), rest, depth),
                    (item, [b'+', rest @ ..]) => return self.longest(at, (item, 1), rest, depth),
                    (item, [b'-', rest @ ..]) => return self.shortest(at, item, rest, depth),
                    (item, rest) => (self.has(at, item)?.then_some(at + 1), rest),
                },
            };
            let Some(end) = end else { return Ok(None) };
            at = end;
        }
    }

    fn longest(
        &mut self,
        at: usize,
        (item, least): (&[u8], usize),
        rest: &[u8],
        depth: u32,
    ) -> Matched {
        let mut end = at;
        while self.has(end, item)? {
            end += 1;
        }
        let mut ends = (at + least..=end).rev();
        (ends.find_map(|end| self.rest(end, rest, depth + 1).transpose())).transpose()
    }

    fn shortest(&mut self, mut at: usize, item: &[u8], rest: &[u8], depth: u32) -> Matched {
        loop {
            let end = self.rest(at, rest, depth + 1)?;
            if end.is_some() || !self.has(at, item)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8], depth: u32) -> Matched {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Fault::Pattern("too many captures"));
        }
        self.captures.push(capture);
        let end = self.rest(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: u32) -> Matched {
        let mut captures = self.captures.iter().enumerate().rev();
        let open = captures.find_map(|(index, capture)| match capture {
            Capture::Open(start) => Some((index, *start)),
            _ => None,
        });
        let (index, start) = open.ok_or(Fault::Pattern("invalid pattern capture"))?;
        self.captures[index] = Capture::Closed(start, at);
        let end = self.rest(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Matched {
        let (subject, mut level) = (self.subject, 1);
        for (end, &byte) in subject
            .iter()
            .enumerate()
            .skip(at + 1)
            .take_while(|_| subject[at] == open)
        {
            self.spend(1)?;
            match byte {
                byte if byte == close && level == 1 => return Ok(Some(end + 1)),
                byte if byte == close => level -= 1,
                byte => level += usize::from(byte == open),
            }
        }
        Ok(None)
    }

    fn frontier<'p>(
        &mut self,
        at: usize,
        pattern: &'p [u8],
    ) -> Result<(Option<usize>, &'p [u8]), Fault> {
        if pattern.first() != Some(&b'[') {
            return Err(Fault::Pattern("missing '[' after '%f' in pattern"));
        }
        let (set, rest) = split_item(pattern)?;
        self.spend(set.len())?;
        let is_in_set = |at: usize| is_in(self.subject.get(at).copied().unwrap_or(0), set);
        Ok((
            (!is_in_set(at.wrapping_sub(1)) && is_in_set(at)).then_some(at),
            rest,
        ))
    }

    fn repeated(&mut self, at: usize, digit: u8) -> Matched {
        match self
            .captures
            .get(usize::from(digit).wrapping_sub(b'1'.into()))
        {
            Some(&Capture::Closed(start, end)) => {
                self.spend((end - start) / 16)?;
                let is_there = self.subject[at..].starts_with(&self.subject[start..end]);
                Ok(is_there.then_some(at + end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(Fault::Pattern("invalid capture index")),
        }
    }
}
