//! Runs a gated request's steps on its scratch space.
//!
//! Most scripts end within microseconds, so each is first tried where its connection runs. One that
//! wants more is stopped, and is run again from its start on a thread of its own.

use std::{
    cell::RefCell,
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use redistinto_proto::wire::{Action, Answer};

use super::{
    plan::{Step, Task},
    scratch::Scratch,
};
use crate::{
    front::resp::{
        backend::Batch,
        codec::output::{Output, wording},
        commands::{self, Handler, Request, WRITE},
        lua::{Call, Host, Script, Stop, Vm},
        replies::{Refusal, Shape},
    },
    model::footprint,
    platform::Platform,
};

/// What the first try may take. Its looks at the time are counted too, so that it also ends where
/// the clock is simulated.
const QUICK_TIME: Duration = Duration::from_millis(1);
const QUICK_LOOKS: u32 = 2000;
const QUICK_BYTES: usize = 64 << 10;
const QUICK_SOURCE_BYTES: usize = 16 << 10;

thread_local! {
    static QUICK_VM: RefCell<Option<Vm>> = const { RefCell::new(None) };
}

/// How long work may go on.
pub enum Patience {
    Quick {
        platform: Arc<dyn Platform>,
        until: Duration,
        looks: u32,
    },
    /// Until this is set.
    Until(Arc<AtomicBool>),
}

impl Patience {
    pub fn quick(platform: Arc<dyn Platform>, now: Duration) -> Self {
        Self::Quick {
            platform,
            until: now + QUICK_TIME,
            looks: QUICK_LOOKS,
        }
    }
}

/// All that steps run on. A script has it while it runs.
pub struct Runner {
    pub scratch: Scratch,
    pub patience: Patience,
    /// An empty one, to make others from.
    pub batch: Batch<'static>,
    pub read_only: bool,
}

pub struct Work {
    pub steps: Vec<Step>,
    pub is_exec: bool,
    pub seed: u64,
    /// The scripts that could not be compiled.
    pub rejected: Vec<Arc<Script>>,
}

/// The reply, which holds unless a write fails.
pub struct Draft {
    pub bytes: Vec<u8>,
    /// In a transaction's, where each step's part starts.
    starts: Vec<usize>,
}

impl Draft {
    /// Gives each step that had a part in a failed write that write's error instead.
    pub fn finish(self, scratch: &Scratch, answers: impl Iterator<Item = Answer>) -> Vec<u8> {
        let mut failed = (answers.enumerate())
            .filter_map(|(index, answer)| Some((index, answer.into_result().err()?)))
            .peekable();
        let Some((_, first)) = failed.peek() else {
            return self.bytes;
        };
        let mut output = Output::default();
        let Some(&header) = self.starts.first() else {
            output.error(&wording(first));
            return output.bytes;
        };
        let (first, writes, mut errors) = (wording(first), scratch.writes(), BTreeMap::new());
        for (index, error) in failed {
            let error = if error.message.is_empty() {
                first.clone()
            } else {
                wording(&error)
            };
            for step in scratch.writers(&writes[index]) {
                errors.entry(*step).or_insert_with(|| error.clone());
            }
        }
        output.raw(&self.bytes[..header]);
        let ends = self.starts[1..].iter().copied().chain([self.bytes.len()]);
        for (step, (start, end)) in self.starts.iter().zip(ends).enumerate() {
            match errors.get(&step) {
                Some(error) => output.error(error),
                None => output.raw(&self.bytes[*start..end]),
            }
        }
        output.bytes
    }
}

impl Work {
    /// Gives the reply. After a stop, what the scratch space has is of no use.
    pub fn run(&mut self, mut runner: Runner) -> (Runner, Result<Draft, Stop>) {
        let (mut output, mut starts) = (Output::default(), Vec::new());
        if self.is_exec {
            output.array(self.steps.len());
        }
        for step in &self.steps {
            if self.is_exec {
                runner.scratch.step = Some(starts.len());
                starts.push(output.bytes.len());
            }
            let words = Vec::from_iter(step.words.iter().map(|word| &**word));
            (output.resp3, runner.batch.database) = (step.resp3, step.database);
            let (script, arguments) = match &step.task {
                Task::Reply(reply) => {
                    output.raw(reply);
                    continue;
                }
                Task::Command => match runner.command(&words, &mut output) {
                    Ok(()) => continue,
                    Err(stop) => return (runner, Err(stop)),
                },
                Task::Compile(script) => (script, None),
                Task::Script {
                    script,
                    keys,
                    read_only,
                } => {
                    runner.read_only = *read_only;
                    (script, Some(words[3..].split_at(*keys).into()))
                }
            };
            self.seed = self.seed.wrapping_add(1 << 16);
            let (memory, seed) = (runner.lua_memory(), self.seed);
            let call = Call {
                script,
                arguments,
                memory,
                seed,
            };
            let compiled;
            (runner, compiled) = runner.script(&call, &mut output);
            match compiled.and_then(|compiled| runner.check(output.bytes.len()).map(|()| compiled))
            {
                Ok(compiled) => self.rejected.extend((!compiled).then(|| script.clone())),
                Err(stop) => return (runner, Err(stop)),
            }
        }
        let bytes = output.bytes;
        (runner, Ok(Draft { bytes, starts }))
    }
}

impl Runner {
    fn is_quick(&self) -> bool {
        matches!(self.patience, Patience::Quick { .. })
    }

    fn lua_memory(&self) -> usize {
        match self.is_quick() {
            true => QUICK_BYTES,
            false => self.scratch.config.lua_memory_limit as usize,
        }
    }

    /// Stops work whose writes, or whose `reply`, have grown too large.
    fn check(&self, reply: usize) -> Result<(), Stop> {
        let largest_value =
            self.scratch.config.max_value_size as usize * usize::from(!self.is_quick());
        match self.scratch.written_bytes.max(reply) > self.lua_memory().max(largest_value + 1024) {
            true => Err(Stop::Memory),
            false => Ok(()),
        }
    }

    fn script(self, call: &Call, output: &mut Output) -> (Self, Result<bool, Stop>) {
        let is_quick = self.is_quick();
        let vm = match is_quick {
            true if call.script.source.len() > QUICK_SOURCE_BYTES => Err(Stop::Time),
            true => QUICK_VM.take().map_or_else(|| Vm::new(true), Ok),
            false => Vm::new(false),
        };
        match vm {
            Ok(mut vm) => {
                let outcome = vm.run(self, call, output);
                if is_quick && vm.is_worth_keeping() {
                    QUICK_VM.set(Some(vm));
                }
                outcome
            }
            Err(stop) => (self, Err(stop)),
        }
    }

    /// Runs a known command that has the right number of words, and writes its reply.
    fn command(&mut self, words: &[&[u8]], output: &mut Output) -> Result<(), Stop> {
        let spec = commands::find(words[0]).expect("it is known");
        let mut batch = self.batch.another();
        let request = Request::new(spec.name, &words[1..], &mut batch);
        let mut answers = VecDeque::new();
        let shape = match spec.handler {
            Handler::Data(handler) => handler(request),
            Handler::Simple(handler) => handler(request, self.scratch.now),
            Handler::Compound(handler) => handler(request).map(|(compound, shape)| {
                let applied = self.scratch.execute_compound(compound, batch.commands());
                answers.push_back(applied.map_or_else(Answer::from, Answer::Number));
                shape
            }),
            // Of the others, only those that ask about all keys come here, and are refused below.
            _ => request.on_all(Action::Count, Shape::Plain),
        };
        let mut shape = Shape::or_error(shape);
        if answers.is_empty() {
            let commands = batch.commands();
            match commands
                .iter()
                .try_for_each(|it| self.scratch.check(it).map(drop))
            {
                Err(error) => shape = Shape::error(&wording(&error)),
                Ok(()) => {
                    for command in commands {
                        answers
                            .push_back(self.scratch.execute(command).unwrap_or_else(Answer::from));
                        self.check(0)?;
                    }
                }
            }
        }
        self.check(output.bytes.len() + answers.iter().map(footprint).sum::<usize>())?;
        shape.write(output, &mut answers);
        match self.is_out_of_time() {
            true => Err(Stop::Time),
            false => self.check(output.bytes.len()),
        }
    }

    /// Refuses what a script may not run. Tells whether there is anything left to do.
    fn admit(&mut self, words: &[&[u8]]) -> Result<bool, Refusal> {
        let name = words
            .first()
            .ok_or("ERR Please specify at least one argument for this redis lib call")?;
        let unknown = || {
            commands::lacks_type(name)
                .unwrap_or("ERR Unknown Redis command called from script".into())
        };
        let spec = commands::find(name).ok_or_else(unknown)?;
        if !spec.takes(words.len()) {
            return Err("ERR Wrong number of args calling Redis command from script".into());
        } else if self.read_only && spec.flags & WRITE != 0 {
            return Err("ERR Write commands are not allowed from read-only scripts.".into());
        }
        match spec.handler {
            Handler::Data(_) | Handler::Simple(_) | Handler::Compound(_) => Ok(true),
            _ if spec.name == "select" => {
                self.batch.database = commands::database(words[1])?;
                Ok(false)
            }
            _ => Err("ERR This Redis command is not allowed from script".into()),
        }
    }
}

impl Host for Runner {
    fn call(&mut self, words: &[&[u8]], reply: &mut Output) -> Result<(), Stop> {
        match self.admit(words) {
            Ok(true) => return self.command(words, reply),
            Ok(false) => reply.ok(),
            Err(refusal) => reply.error(&refusal),
        }
        Ok(())
    }

    fn is_out_of_time(&mut self) -> bool {
        match &mut self.patience {
            Patience::Quick {
                platform,
                until,
                looks,
            } => {
                *looks = looks.saturating_sub(1);
                *looks == 0 || *looks % 8 == 0 && platform.now().monotonic > *until
            }
            Patience::Until(is_over) => is_over.load(Relaxed),
        }
    }
}
