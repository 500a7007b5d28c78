//! The `bit` library: operations on 32 bits.

use mlua::{Lua, Result, Table};

use super::{
    arguments::{Arguments, define},
    run::Run,
};

type Operation = fn(i32, i32) -> i32;

fn bits(arguments: &Arguments, place: usize) -> Result<i32> {
    let number = arguments.number(place)?.round_ties_even();
    Ok(number.rem_euclid(2f64.powi(32)) as u32 as i32)
}

pub fn library(lua: &Lua, run: &Run) -> Result<Table> {
    let (vm, bit) = ((lua, run), lua.create_table()?);
    define(vm, &bit, "tobit", |it| bits(&it, 0))?;
    define(vm, &bit, "bnot", |it| Ok(!bits(&it, 0)?))?;
    define(vm, &bit, "bswap", |it| Ok(bits(&it, 0)?.swap_bytes()))?;
    let folds: [(_, Operation); 3] = [
        ("band", |a, b| a & b),
        ("bor", |a, b| a | b),
        ("bxor", |a, b| a ^ b),
    ];
    for (name, operation) in folds {
        define(vm, &bit, name, move |it| {
            (1..it.values.len()).try_fold(bits(&it, 0)?, |sum, place| {
                Ok(operation(sum, bits(&it, place)?))
            })
        })?;
    }
    let shifts: [(_, Operation); 5] = [
        ("lshift", |a, by| a << by),
        ("rshift", |a, by| (a as u32 >> by) as i32),
        ("arshift", |a, by| a >> by),
        ("rol", |a, by| a.rotate_left(by as u32)),
        ("ror", |a, by| a.rotate_right(by as u32)),
    ];
    for (name, operation) in shifts {
        define(vm, &bit, name, move |it| {
            Ok(operation(bits(&it, 0)?, bits(&it, 1)? & 31))
        })?;
    }
    define(vm, &bit, "tohex", |it| {
        let (text, digits) = (format!("{:08x}", bits(&it, 0)?), it.integer_or(1, 8)?);
        let text = &text[8 - digits.unsigned_abs().min(8) as usize..];
        Ok(if digits < 0 {
            text.to_uppercase()
        } else {
            text.into()
        })
    })?;
    Ok(bit)
}
