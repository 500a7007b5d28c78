//! Runs the scripts in `tests/scenarios/`. `UPDATE_GOLDENFILES=1` rewrites their output.
//!
//! A map shows each value over its entries, `.` for a free entry, and where the pointer is.

use std::{error::Error, fmt::Write};

use goldenscript::{Command, Context};
use redistinto_store::{Blueprint, Entry, Geometry, Policy, Store, Timestamp, Value, Written};

type Outcome<T> = Result<T, Box<dyn Error>>;

#[derive(Default)]
struct Runner {
    store: Option<Store>,
    now: Timestamp,
}

fn create(command: &Command) -> Outcome<Store> {
    let mut args = command.consume_args();
    let geometry = Geometry {
        entries: args.take_key("entries").ok_or("entries?")?.parse()?,
        entry_size: args.take_key("entry-size").unwrap_or("4").parse()?,
        max_key_length: args.take_key("max-key-length").unwrap_or("40").parse()?,
    };
    let policy = Policy {
        replace: args.take_key("replace").unwrap_or("atomic").parse()?,
        headroom: args.take_key("headroom").map(str::parse).transpose()?,
        ..Policy::default()
    };
    let mut blueprint = Blueprint::new(geometry, policy);
    blueprint.algorithm = args.take_key("replacement").unwrap_or("circular").parse()?;
    blueprint.memory = args.take_key("memory").map(str::parse).transpose()?;
    args.reject_next()?;
    Ok(Store::build(blueprint, 0)?)
}

fn set(store: &mut Store, command: &Command, now: Timestamp, out: &mut String) -> Outcome<()> {
    let mut args = command.consume_args();
    let key = store.key(args.next_pos().ok_or("key?")?.as_bytes());
    let value = Value {
        bytes: args.next_pos().ok_or("value?")?.as_bytes(),
        deadline: args
            .take_key("deadline")
            .map(str::parse)
            .transpose()?
            .map(Timestamp),
        pinned: args.take_key("pin").is_some(),
    };
    args.reject_next()?;
    let written = store.write(key, value, now);
    report_removals(store, out);
    match written {
        Ok(Written::Done(_)) => {}
        Ok(Written::NeedsCompaction) => {
            let (compaction, slot) = store.compact_and_write(key, value, now);
            slot?;
            writeln!(out, "compacted, moving {}", compaction.values_moved)?;
        }
        Err(refusal) => writeln!(out, "refused: {refusal}")?,
    }
    Ok(())
}

fn report_removals(store: &mut Store, out: &mut String) {
    store.drain_removals(|removal| {
        *out += &format!(
            "{:?} {}\n",
            removal.cause,
            String::from_utf8_lossy(removal.key)
        )
        .to_lowercase();
    });
}

fn draw(store: &Store) -> String {
    let mut cells: Vec<(Entry, String)> = store
        .free_runs()
        .map(|run| (run.first, ".".repeat(run.entries as usize)))
        .collect();
    for slot in store.values_from(Entry(0)) {
        let (mut key, span) = (vec![], store.span(slot));
        store.append_key(slot, &mut key);
        let width = (span.entries * store.geometry().entry_size) as usize;
        let [key, value] = [&key, store.value(slot).bytes].map(String::from_utf8_lossy);
        cells.push((span.first, format!("[{key}:{value:width$}]")));
    }
    cells.sort();
    let map: String = cells.into_iter().map(|(_, cell)| cell).collect();
    format!("{map} pointer={}\n", store.usage().pointer)
}

impl goldenscript::Runner for Runner {
    type Command = Command;

    fn run(&mut self, command: &Command, _: &Context) -> Outcome<String> {
        if command.name == "store" {
            *self = Self {
                store: Some(create(command)?),
                ..Self::default()
            };
            return Ok(String::new());
        }
        let store = self.store.as_mut().ok_or("no store yet")?;
        let argument = command.consume_args().next_pos().unwrap_or_default();
        let mut out = String::new();
        match command.name.as_str() {
            "set" => set(store, command, self.now, &mut out)?,
            "time" => self.now = Timestamp(argument.parse()?),
            "compact" => writeln!(out, "compacted, moving {}", store.compact().values_moved)?,
            "get" | "del" => match store.find(store.key(argument.as_bytes()), self.now) {
                Some(slot) if command.name == "get" => store.touch(slot),
                Some(slot) => store.delete(slot),
                None => writeln!(out, "missing {argument}")?,
            },
            other => return Err(format!("unknown command {other}").into()),
        }
        report_removals(store, &mut out);
        Ok(out)
    }

    fn end_block(&mut self, _: &goldenscript::Block) -> Outcome<String> {
        Ok(self.store.as_ref().map(draw).unwrap_or_default())
    }
}

#[test]
fn scenarios() {
    for script in std::fs::read_dir("tests/scenarios").unwrap() {
        goldenscript::run(&mut Runner::default(), script.unwrap().path()).unwrap();
    }
}
