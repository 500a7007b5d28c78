//! A value as JSON.

use mlua::{Error, Result, Table, Value};

use crate::front::resp::lua::{
    arguments::{Arguments, as_number, general_format, type_name},
    run::fail,
};

/// An array may have holes, unless it has more places than this and over half are empty.
const SPARSE_LENGTH: usize = 10;

struct Encoder<'a> {
    arguments: &'a Arguments<'a>,
    out: Vec<u8>,
}

pub fn encode(arguments: &Arguments) -> Result<Value> {
    let out = Vec::new();
    let mut encoder = Encoder { arguments, out };
    encoder.value(&arguments.get(0), 0)?;
    arguments.lua.create_string(encoder.out).map(Value::String)
}

impl Encoder<'_> {
    fn refuse(&self, value: &Value, why: &str) -> Error {
        fail(
            self.arguments.lua,
            format!("Cannot serialise {}: {why}", type_name(value)),
        )
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match value {
            Value::Boolean(truth) => self.out.extend(truth.to_string().bytes()),
            Value::String(text) => self.string(&text.as_bytes())?,
            Value::Table(table) => self.table(table, depth + 1)?,
            Value::Integer(_) | Value::Number(_) => self.number(value)?,
            _ if value.is_nil() || value.is_null() => self.out.extend(b"null"),
            _ => return Err(self.refuse(value, "type not supported")),
        }
        Ok(())
    }

    fn number(&mut self, value: &Value) -> Result<()> {
        let number = as_number(value).filter(|it| it.is_finite());
        let number = number.ok_or_else(|| self.refuse(value, "must not be NaN or Inf"))?;
        self.out.extend(general_format(number, 14).bytes());
        Ok(())
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        self.out.push(b'"');
        for piece in text.chunks(4096) {
            (self.arguments.run).reserve(self.arguments.lua, self.out.len())?;
            for &byte in piece {
                match b"\"\\/\x08\x0c\n\r\t".iter().position(|it| *it == byte) {
                    Some(place) => self.out.extend([b'\\', b"\"\\/bfnrt"[place]]),
                    None if byte.is_ascii_control() => {
                        self.out.extend(format!("\\u{byte:04x}").bytes())
                    }
                    None => self.out.push(byte),
                }
            }
        }
        self.out.push(b'"');
        Ok(())
    }

    /// The length of a table whose keys are all places in an array, or else 0.
    fn array_length(&self, table: &Table) -> Result<usize> {
        let (mut length, mut items) = (0, 0);
        for pair in table.pairs::<Value, Value>() {
            match as_number(&pair?.0).filter(|key| *key >= 1.0 && key.fract() == 0.0) {
                Some(place) => (length, items) = (length.max(place as usize), items + 1),
                None => return Ok(0),
            }
        }
        if length > SPARSE_LENGTH.max(2 * items) {
            return Err(self.refuse(&Value::Table(table.clone()), "excessively sparse array"));
        }
        Ok(length)
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let (lua, run) = (self.arguments.lua, self.arguments.run);
        if run.is_too_deep(depth)? {
            return Err(fail(
                lua,
                format!("Cannot serialise, excessive nesting ({depth})"),
            ));
        }
        run.reserve(lua, self.out.len())?;
        let length = self.array_length(table)?;
        self.out.push(if length > 0 { b'[' } else { b'{' });
        for place in 1..=length {
            self.value(&table.raw_get(place)?, depth)?;
            self.out.push(b',');
        }
        for pair in table.pairs::<Value, Value>().take_while(|_| length == 0) {
            let (key, value) = pair?;
            self.key(&key)?;
            self.value(&value, depth)?;
            self.out.push(b',');
        }
        self.out.pop_if(|last| *last == b',');
        self.out.push(if length > 0 { b']' } else { b'}' });
        Ok(())
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        match key {
            Value::String(text) => self.string(&text.as_bytes())?,
            Value::Integer(_) | Value::Number(_) => {
                self.out.push(b'"');
                self.number(key)?;
                self.out.push(b'"');
            }
            _ => return Err(self.refuse(key, "table key must be a number or string")),
        }
        self.out.push(b':');
        Ok(())
    }
}
