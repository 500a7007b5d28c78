//! The functions of `string` that take a pattern.

use mlua::{Function, Lua, MultiValue, Result, Table, Value};

use super::{
    arguments::{Arguments, define, type_name},
    pattern::{Capture, Fault, Matcher},
    run::{Run, Stop, fail},
};

pub fn replace_in(lua: &Lua, run: &Run, string: &Table) -> Result<()> {
    let vm = (lua, run);
    define(vm, string, "find", |it| find(&it, true))?;
    define(vm, string, "match", |it| find(&it, false))?;
    define(vm, string, "gsub", substitute)?;
    define(vm, string, "gmatch", next_match)?;
    let next: Function = string.raw_get("gmatch")?;
    define(vm, string, "gmatch", move |it| {
        next.bind((it.string(0)?, it.string(1)?, it.lua.create_table()?))
    })?;
    string.raw_set("gfind", string.raw_get::<Value>("gmatch")?)
}

/// A search in one subject.
struct Search<'a> {
    arguments: &'a Arguments<'a>,
    subject: &'a [u8],
    matcher: Matcher<'a>,
}

/// Gives `work` a search for the second argument in the first.
fn search<T>(arguments: &Arguments, work: impl FnOnce(Search) -> Result<T>) -> Result<T> {
    let (subject, pattern) = (
        arguments.string(0)?.as_bytes(),
        arguments.string(1)?.as_bytes(),
    );
    let is_interrupted = || arguments.run.tick().is_err();
    work(Search {
        arguments,
        subject: &subject,
        matcher: Matcher::new(&subject, &pattern, &is_interrupted),
    })
}

impl Search<'_> {
    fn match_at(&mut self, start: usize) -> Result<Option<usize>> {
        self.matcher.match_at(start).map_err(|fault| match fault {
            Fault::Pattern(message) => fail(self.arguments.lua, message),
            Fault::Interrupted => self.arguments.run.halt(Stop::Time),
        })
    }

    /// The first match that starts in this range.
    fn first(&mut self, mut starts: impl Iterator<Item = usize>) -> Result<Option<(usize, usize)>> {
        let matched = |start| Some(self.match_at(start).transpose()?.map(|end| (start, end)));
        starts.find_map(matched).transpose()
    }

    /// The whole match stands in for the first capture, if there is none.
    fn capture(&self, index: usize, (start, end): (usize, usize)) -> Result<Value> {
        let lua = self.arguments.lua;
        let text = |start, end| {
            lua.create_string(&self.subject[start..end])
                .map(Value::String)
        };
        match self.matcher.captures.get(index) {
            Some(&Capture::Closed(start, end)) => text(start, end),
            Some(&Capture::Position(at)) => lua.pack(at + 1),
            Some(Capture::Open(_)) => Err(fail(lua, "unfinished capture")),
            None if index == 0 => text(start, end),
            None => Err(fail(lua, "invalid capture index")),
        }
    }

    fn captures(&self, at_least: usize, whole: (usize, usize)) -> Result<MultiValue> {
        let count = self.matcher.captures.len().max(at_least);
        (0..count).map(|index| self.capture(index, whole)).collect()
    }

    fn append(&self, out: &mut Vec<u8>, bytes: &[u8]) -> Result<()> {
        if out.len() + bytes.len() > out.capacity() {
            (self.arguments.run).reserve(self.arguments.lua, out.len() + bytes.len())?;
        }
        out.extend_from_slice(bytes);
        Ok(())
    }

    fn append_value(&self, out: &mut Vec<u8>, value: Value) -> Result<()> {
        let (lua, kind) = (self.arguments.lua, type_name(&value));
        let text = lua.coerce_string(value)?;
        let text =
            text.ok_or_else(|| fail(lua, format!("invalid replacement value (a {kind})")))?;
        self.append(out, &text.as_bytes())
    }

    fn expand(
        &mut self,
        out: &mut Vec<u8>,
        mut template: &[u8],
        whole: (usize, usize),
    ) -> Result<()> {
        while let Some(at) = memchr::memchr(b'%', template) {
            (self.matcher.spend(1)).map_err(|_| self.arguments.run.halt(Stop::Time))?;
            self.append(out, &template[..at])?;
            match template.get(at + 1).copied().unwrap_or(0) {
                b'0' => self.append(out, &self.subject[whole.0..whole.1])?,
                digit @ b'1'..=b'9' => {
                    self.append_value(out, self.capture(usize::from(digit - b'1'), whole)?)?
                }
                other => self.append(out, &[other])?,
            }
            template = template.get(at + 2..).unwrap_or_default();
        }
        self.append(out, template)
    }

    fn replace(&mut self, out: &mut Vec<u8>, with: &Value, whole: (usize, usize)) -> Result<()> {
        if let Value::String(template) = with {
            return self.expand(out, &template.as_bytes(), whole);
        }
        let borrowed = &self.arguments.run.borrowed;
        let before = borrowed.replace(borrowed.get() + out.capacity());
        let value = self.captures(1, whole).and_then(|mut captures| match with {
            Value::Table(table) => table.get(captures.pop_front()),
            _ => self
                .arguments
                .lua
                .unpack::<Function>(with.clone())?
                .call(captures),
        });
        borrowed.set(before);
        self.arguments.run.tick()?;
        match value? {
            Value::Nil | Value::Boolean(false) => self.append(out, &self.subject[whole.0..whole.1]),
            value => self.append_value(out, value),
        }
    }
}

fn find(arguments: &Arguments, gives_place: bool) -> Result<MultiValue> {
    search(arguments, |mut search| {
        let (lua, pattern) = (arguments.lua, arguments.string(1)?.as_bytes());
        let length = search.subject.len();
        let from = match arguments.integer_or(2, 1)? {
            from @ 0.. => (from.max(1) as usize - 1).min(length),
            from => length.saturating_sub(from.unsigned_abs() as usize),
        };
        let is_plain = !matches!(arguments.get(3), Value::Nil | Value::Boolean(false))
            || !(pattern.iter().take_while(|it| **it != 0)).any(|it| b"^$*+?.([%-".contains(it));
        let found = if gives_place && is_plain {
            let found = memchr::memmem::find(&search.subject[from..], &pattern);
            found.map(|at| (from + at, from + at + pattern.len()))
        } else {
            let last = if search.matcher.take_anchor() {
                from
            } else {
                length
            };
            search.first(from..=last)?
        };
        match found {
            None => lua.pack_multi(Value::Nil),
            Some(whole) if gives_place => {
                lua.pack_multi((whole.0 + 1, whole.1, search.captures(0, whole)?))
            }
            Some(whole) => search.captures(1, whole),
        }
    })
}

/// Its third argument is a table that remembers where the next match may start.
fn next_match(arguments: Arguments) -> Result<MultiValue> {
    let memory: Table = arguments.lua.unpack(arguments.get(2))?;
    search(&arguments, |mut search| {
        let from = memory.raw_get::<Option<usize>>(1)?.unwrap_or(0);
        let Some((start, end)) = search.first(from..=search.subject.len())? else {
            return Ok(MultiValue::new());
        };
        memory.raw_set(1, end + usize::from(start == end))?;
        search.captures(1, (start, end))
    })
}

fn substitute(arguments: Arguments) -> Result<MultiValue> {
    search(&arguments, |mut search| {
        let most = arguments.integer_or(3, i64::MAX)?;
        let with = match arguments.get(2) {
            with @ (Value::Table(_) | Value::Function(_)) => with,
            Value::String(_) | Value::Integer(_) | Value::Number(_) => {
                Value::String(arguments.string(2)?)
            }
            _ => return Err(arguments.bad(2, "string/function/table expected")),
        };
        let (subject, is_anchored) = (search.subject, search.matcher.take_anchor());
        let (mut out, mut copied, mut from, mut count) = (Vec::new(), 0, 0, 0);
        while count < most
            && let Some((start, end)) =
                search.first(from..=if is_anchored { 0 } else { subject.len() })?
        {
            search.append(&mut out, &subject[copied..start])?;
            search.replace(&mut out, &with, (start, end))?;
            (copied, from, count) = (end, end + usize::from(start == end), count + 1);
        }
        search.append(&mut out, &subject[copied..])?;
        arguments
            .lua
            .pack_multi((arguments.lua.create_string(out)?, count))
    })
}
