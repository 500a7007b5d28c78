//! A library function's arguments, checked and converted as Lua's own functions do it.

use mlua::{Error, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

use super::run::{Run, fail};

pub struct Arguments<'a> {
    pub lua: &'a Lua,
    pub run: &'a Run,
    pub values: MultiValue,
    name: &'static str,
}

/// Adds a function to a library.
pub fn define<R: IntoLuaMulti>(
    (lua, run): (&Lua, &Run),
    library: &Table,
    name: &'static str,
    function: impl Fn(Arguments) -> Result<R> + 'static,
) -> Result<()> {
    let run = run.clone();
    let function = lua.create_function(move |lua, values| {
        let run = &run;
        function(Arguments {
            lua,
            run,
            values,
            name,
        })
        .map_err(|error| run.hand_over(lua, error))
    });
    library.raw_set(name, function?)
}

pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) | Value::Error(_) => "userdata",
        value => value.type_name(),
    }
}

pub fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// Places count from 0.
impl Arguments<'_> {
    pub fn get(&self, place: usize) -> Value {
        self.values.get(place).cloned().unwrap_or_default()
    }

    pub fn bad(&self, place: usize, why: &str) -> Error {
        fail(
            self.lua,
            format!("bad argument #{} to '{}' ({why})", place + 1, self.name),
        )
    }

    pub fn expected(&self, place: usize, wanted: &str) -> Error {
        let got = self.values.get(place).map_or("no value", type_name);
        self.bad(place, &format!("{wanted} expected, got {got}"))
    }

    pub fn string(&self, place: usize) -> Result<LuaString> {
        (self.lua.coerce_string(self.get(place))?).ok_or_else(|| self.expected(place, "string"))
    }

    pub fn number(&self, place: usize) -> Result<f64> {
        (self.lua.coerce_number(self.get(place))?).ok_or_else(|| self.expected(place, "number"))
    }

    pub fn integer_or(&self, place: usize, default: i64) -> Result<i64> {
        match self.get(place) {
            Value::Nil => Ok(default),
            _ => self.number(place).map(|number| number as i64),
        }
    }
}

/// A number as C's `%.{digits}g` prints it.
pub fn general_format(number: f64, digits: usize) -> String {
    if !number.is_finite() {
        return number.to_string().to_lowercase();
    }
    let trimmed = |text: &str| match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    let scientific = format!("{number:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    match exponent.parse().unwrap_or(0) {
        exponent if (-4..digits as i32).contains(&exponent) => trimmed(&format!(
            "{number:.*}",
            (digits as i32 - 1 - exponent) as usize
        )),
        exponent => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
}
