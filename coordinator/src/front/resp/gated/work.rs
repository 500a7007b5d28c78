//! Runs a gated request's steps on its scratch space.
//!
//! Most scripts end within microseconds, so each is first tried where its connection runs. One that
//! wants more is stopped, and is run again from its start on a thread of its own.

use std::{
    cell::RefCell,
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use redistinto_proto::wire::{Action, Answer};

use super::{
    draft::Draft,
    plan::{Step, Task},
    scratch::Scratch,
};
use crate::{
    front::resp::{
        backend::{Backend, Batch},
        codec::output::{Output, wording},
        commands::{self, Handler, Request, WRITE},
        lua::{Call, Host, Log, Script, Stop, Vm},
        profile::Profile,
        replies::{Refusal, Shape},
    },
    model::{SMALL, footprint},
    platform::Platform,
    runtime::Charge,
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
enum Patience {
    Quick {
        platform: Arc<dyn Platform>,
        until: Duration,
        looks: u32,
    },
    /// Until this is set.
    Until(Arc<AtomicBool>),
}

/// All that steps run on. A script has it while it runs.
pub struct Runner {
    scratch: Scratch,
    patience: Patience,
    /// An empty one, to make others from.
    batch: Batch<'static>,
    read_only: bool,
    /// The bytes that a script may take, and whether it can start again with more.
    lua_memory: usize,
    may_grow: bool,
    /// Those while one runs, and between scripts those of the VM that is kept.
    lua_bytes: usize,
    /// For those, the writes and the reply. A first try has little, and is not charged.
    charge: Option<Charge>,
}

pub struct Work {
    pub steps: Vec<Step>,
    pub is_exec: bool,
    pub seed: u64,
    /// The scripts that could not be compiled.
    pub rejected: Vec<Arc<Script>>,
    pub log: Log,
}

impl Work {
    /// Gives the reply. After a stop, what the scratch space has is of no use.
    pub fn run(&mut self, mut runner: Runner) -> (Runner, Result<Draft, Stop>) {
        let (mut output, mut starts) = (Output::default(), Vec::new());
        let (mut slow_vm, mut seed) = (None, self.seed);
        (self.rejected, self.log) = Default::default();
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
                    if let Err(stop) = runner.check(output.bytes.len() + reply.len()) {
                        return (runner, Err(stop));
                    }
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
            seed = seed.wrapping_add(1 << 16);
            let call = Call {
                script,
                arguments,
                memory: runner.lua_memory,
                may_grow: runner.may_grow,
                seed,
            };
            let compiled;
            (runner, compiled) = runner.script(&call, &mut slow_vm, &mut output, &mut self.log);
            match compiled.and_then(|compiled| runner.check(output.bytes.len()).map(|()| compiled))
            {
                Ok(compiled) => self.rejected.extend((!compiled).then(|| script.clone())),
                Err(stop) => return (runner, Err(stop)),
            }
        }
        (runner, Ok(Draft::new(output.bytes, starts)))
    }
}

impl Runner {
    /// One for a first try.
    pub fn quick(backend: &Backend, scratch: Scratch) -> Self {
        Self {
            scratch,
            patience: Patience::Quick {
                platform: backend.platform().clone(),
                until: backend.now.monotonic + QUICK_TIME,
                looks: QUICK_LOOKS,
            },
            batch: backend.batch(&Profile::default()),
            read_only: false,
            lua_memory: QUICK_BYTES,
            may_grow: true,
            charge: None,
            lua_bytes: 0,
        }
    }

    /// Makes it ready to start again on a thread, until `is_over` is set, with so much `memory` of
    /// the `most` that it can get.
    pub fn restart(
        &mut self,
        is_over: Arc<AtomicBool>,
        (memory, most): (usize, usize),
        charge: Charge,
    ) {
        self.scratch.reset();
        (self.patience, self.charge) = (Patience::Until(is_over), Some(charge));
        (self.lua_memory, self.may_grow, self.lua_bytes) = (memory, memory < most, 0);
    }

    /// Gives its charge back.
    pub fn into_scratch(self) -> Scratch {
        self.scratch
    }

    fn is_quick(&self) -> bool {
        matches!(self.patience, Patience::Quick { .. })
    }

    /// Stops work whose writes, or whose `reply`, have grown too large, and charges for them.
    fn check(&mut self, reply: usize) -> Result<(), Stop> {
        let (config, written) = (&self.scratch.config, self.scratch.written_bytes());
        let limit = match self.is_quick() {
            true => QUICK_BYTES,
            false => config.lua_memory_limit.max(config.max_value_size + 1024) as usize,
        };
        if written.max(reply) > limit {
            return Err(Stop::Size);
        }
        let held = written + reply + self.lua_bytes;
        match &mut self.charge {
            Some(charge) if held > charge.bytes() => {
                let more = (held - charge.bytes()).next_multiple_of(SMALL);
                charge.grow(more).map_err(|_| Stop::Budget)
            }
            _ => Ok(()),
        }
    }

    /// The steps of one request share a `slow` VM, as long as none leaves anything in it.
    fn script(
        mut self,
        call: &Call,
        slow: &mut Option<Vm>,
        output: &mut Output,
        log: &mut Log,
    ) -> (Self, Result<bool, Stop>) {
        let is_quick = self.is_quick();
        self.lua_bytes = call.memory;
        let vm = self
            .check(output.bytes.len())
            .and_then(|()| match is_quick {
                true if call.script.source.len() > QUICK_SOURCE_BYTES => Err(Stop::Time),
                true => QUICK_VM.take().map_or_else(|| Vm::new(true), Ok),
                false => slow.take().map_or_else(|| Vm::new(false), Ok),
            });
        match vm {
            Ok(mut vm) => {
                let (mut runner, outcome) = vm.run(self, call, output, log);
                let kept = vm.is_worth_keeping(call.memory).then_some(vm);
                runner.lua_bytes = kept.as_ref().map_or(0, Vm::bytes);
                match is_quick {
                    true => QUICK_VM.set(kept),
                    false => *slow = kept,
                }
                // A short script ends before its hook has looked at the time.
                let is_late = runner.is_out_of_time();
                (
                    runner,
                    outcome.and_then(|it| if is_late { Err(Stop::Time) } else { Ok(it) }),
                )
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
