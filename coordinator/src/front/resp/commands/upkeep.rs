//! What tools ask of a server beside INFO: saving, slow requests, and the size of a key.

use std::sync::atomic::Ordering::Relaxed;

use redistinto_proto::wire::Action;

use super::request::{Reply, Request, SYNTAX, integer, is, other_subcommand, wrong_arity};
use crate::front::resp::{backend::Backend, profile::Profile, replies::Shape};

pub fn time(_: Request, millis: u64) -> Reply {
    Ok(Shape::fixed(false, |output| {
        output.array(2);
        output.bulks([millis / 1000, millis % 1000 * 1000].map(|it| it.to_string()));
    }))
}

pub fn save_in_background(request: Request, _: &mut Profile, backend: &Backend) -> Reply {
    match request.arguments {
        [] => {}
        [option] if is(option, "schedule") => {}
        _ => return Err(SYNTAX),
    }
    if backend.shared.is_saving.swap(true, Relaxed) {
        return Err("ERR Background save already in progress".into());
    }
    backend.save_in_background();
    Ok(Shape::Fixed(b"+Background saving started\r\n".into()))
}

pub fn last_save(_: Request, _: &mut Profile, backend: &Backend) -> Reply {
    let seconds = backend.statistics().saved_at / 1000;
    Ok(Shape::fixed(false, |output| output.integer(seconds as i64)))
}

pub fn memory(request: Request) -> Reply {
    let (subcommand, words) = (request.arguments[0], &request.arguments[1..]);
    let key = match *words {
        _ if !is(subcommand, "usage") => {
            return other_subcommand(subcommand, "MEMORY", &["USAGE <key> [SAMPLES <count>]"]);
        }
        [] => return Err(wrong_arity("memory|usage")),
        [key] => key,
        [key, option, count] if is(option, "samples") && integer(count)? >= 0 => key,
        _ => return Err(SYNTAX),
    };
    request.batch.push(key, Action::Deadline);
    request.batch.push(key, Action::Length);
    Ok(Shape::Memory {
        key_bytes: request.batch.database.join(key).len() as u32,
        entry_size: request.batch.entry_size,
    })
}

pub fn slow_log(request: Request, _: &mut Profile, backend: &Backend) -> Reply {
    let (subcommand, entries) = (
        request.arguments[0],
        &mut backend.shared.slow_log.lock().entries,
    );
    let count = match request.arguments[1..] {
        [] if is(subcommand, "len") => {
            return Ok(Shape::fixed(false, |output| {
                output.integer(entries.len() as i64)
            }));
        }
        [] if is(subcommand, "reset") => {
            entries.clear();
            return Ok(Shape::OK);
        }
        [] if is(subcommand, "get") => 10,
        [count] if is(subcommand, "get") => {
            let count = integer(count).ok().filter(|it| *it >= -1);
            count.ok_or("ERR count should be greater than or equal to -1")? as usize
        }
        _ => return other_subcommand(subcommand, "SLOWLOG", &["GET [<count>]", "LEN", "RESET"]),
    };
    Ok(Shape::fixed(false, |output| {
        output.array(entries.len().min(count));
        for entry in entries.iter().take(count) {
            output.array(6);
            let numbers = [
                entry.id,
                entry.unix_millis / 1000,
                entry.took.as_micros() as u64,
            ];
            numbers.into_iter().for_each(|it| output.integer(it as i64));
            let words = entry.request.words();
            output.array(words.len());
            output.bulks(words);
            output.bulks(&entry.client);
        }
    }))
}
