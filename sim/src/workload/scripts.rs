//! ESI scripts at a prompt. Each locks some keys, writes them and stores them. Its client may
//! freeze for a while, or vanish without a word.

use std::{cell::Cell, pin::pin, rc::Rc, time::Duration};

use futures_util::{StreamExt, future::select};
use redistinto_coordinator::simulation::{Runner, Terminal};
use redistinto_proto::{
    Code, Error,
    v1::{self, Verb, script_event::Kind as Event},
};

use crate::{
    executor::{now, rng, sleep, some_time, spawn},
    history::{Action, Grant, Key, Lifetime, Outcome, Span},
    network::{Host, Receiver, Sender},
    setup::{CLIENT_TIMEOUT, KEYS},
    world::World,
};

const LONGEST_PAUSE: Duration = Duration::from_millis(1500);

struct Remote(Receiver<v1::Statement>, Sender<Event>);

impl Terminal for Remote {
    async fn statement(&mut self) -> Option<v1::Statement> {
        self.0.next().await?.ok()
    }

    async fn report(&mut self, report: v1::ExplainResponse) -> bool {
        (report.events.into_iter().filter_map(|event| event.kind))
            .for_each(|event| self.1.send(event));
        true
    }
}

struct Prompt<'a> {
    client: usize,
    world: &'a World,
    statements: Sender<v1::Statement>,
    events: Receiver<Event>,
    /// Until when it answers no ping.
    silent_until: Rc<Cell<Duration>>,
}

pub async fn run(client: usize, world: Rc<World>) {
    while !world.is_closing.get() {
        Prompt::open(client, &world).script().await;
        sleep(Duration::from_millis(20) + some_time(LONGEST_PAUSE)).await;
    }
}

impl<'a> Prompt<'a> {
    fn open(client: usize, world: &'a World) -> Self {
        let (coordinator, network) = (world.coordinator(), &world.around.network);
        let (statements, incoming) = network.pipe((Host::Clients, coordinator.host()));
        let (outgoing, events) = network.pipe((coordinator.host(), Host::Clients));
        let silent_until = Rc::new(Cell::new(Duration::ZERO));
        let silence = silent_until.clone();
        coordinator.begin(async move |_, cluster| {
            let remote = Remote(incoming, outgoing);
            let runner = Runner::arrive(cluster.clone(), v1::Open::default(), remote);
            let runner = runner.expect("there are few scripts");
            let watch = cluster.end_if_silent(runner.id(), || now() >= silence.get());
            select(pin!(runner.run()), pin!(watch)).await;
        });
        Self {
            client,
            world,
            statements,
            events,
            silent_until,
        }
    }

    /// It ends at its first failure, and may leave its locks to its disconnect.
    async fn script(mut self) -> Option<()> {
        let (mut rng, mut keys) = (rng(), KEYS[..4].to_vec());
        rng.shuffle(&mut keys);
        let (mut held, history) = (Vec::new(), &self.world.around.history);
        for &key in &keys[..rng.usize(1..=2)] {
            if rng.u8(..16) == 0 {
                self.send(key, &Action::Get);
                return self.vanish();
            }
            let (client, asked) = (self.client, now());
            let token = self.execute(key, Action::Get).await?.fencing_token;
            let grants = &mut history.borrow_mut().grants;
            held.push((key, grants.len()));
            let held = Span::new(now(), now());
            grants.push(Grant {
                client,
                key,
                token,
                asked,
                held,
            });
        }
        for (key, grant) in held {
            let value = self.world.around.next_number().to_string().into();
            for action in [Action::Set(value, Lifetime::Endless), Action::Store] {
                self.pause().await;
                if rng.u8(..5) > 0 {
                    let sent = now();
                    self.execute(key, action).await?;
                    history.borrow_mut().grants[grant].held.to = sent;
                }
            }
        }
        Some(())
    }

    /// Mostly a short while. A long one, live or frozen, may pass the time-out.
    async fn pause(&self) {
        let (kind, long) = (rng().u8(..16), CLIENT_TIMEOUT.mul_f64(2.0 * rng().f64()));
        if kind == 0 {
            self.silent_until.set(now() + long);
        }
        sleep(if kind < 2 {
            long
        } else {
            some_time(LONGEST_PAUSE / 10)
        })
        .await;
    }

    /// Its connection stays open, so only its silence can free its locks.
    fn vanish(self) -> Option<()> {
        self.silent_until.set(Duration::MAX);
        let connection = (self.statements, self.events);
        spawn(async move {
            sleep(Duration::from_secs(3600)).await;
            drop(connection);
        });
        None
    }

    fn send(&self, key: Key, action: &Action) -> Verb {
        let verb = match action {
            Action::Get => Verb::Get,
            Action::Store => Verb::Store,
            _ => Verb::Set,
        };
        self.statements.send(v1::Statement {
            line: 1,
            verb: verb.into(),
            key: key.into(),
            value: action
                .operand()
                .map_or(String::new(), |it| it.to_string())
                .into(),
        });
        verb
    }

    async fn execute(&mut self, key: Key, action: Action) -> Option<v1::Executed> {
        let (sent, verb) = (now(), self.send(key, &action));
        let executed = loop {
            match self.events.next().await {
                Some(Ok(Event::Executed(executed))) => break Some(executed),
                Some(Ok(Event::Arrived(_) | Event::Waiting(_))) => {}
                Some(Ok(Event::Ended(v1::Ended {
                    error: Some(error), ..
                }))) => {
                    let was_silent = self.silent_until.get() > Duration::ZERO;
                    assert!(
                        was_silent || error.code != "killed",
                        "a live client lost its locks"
                    );
                    break None;
                }
                _ => break None,
            }
        };
        let outcome = executed
            .as_ref()
            .map_or(Outcome::Unknown, |it| outcome(verb, it));
        self.world
            .around
            .record(self.client, sent, [(key, action, outcome)]);
        executed.filter(|executed| executed.error.is_none())
    }
}

fn outcome(verb: Verb, executed: &v1::Executed) -> Outcome {
    let error = executed.error.clone().or(executed.warning.clone());
    match (error.map(|error| Error::from(error).code), &executed.value) {
        (Some(Code::OutcomeUnknown), _) => Outcome::Unknown,
        // A STORE that fails may still have made its value the one that counts.
        (Some(_), _) if verb == Verb::Store => Outcome::Partial,
        (Some(code), _) => Outcome::Refused(code.name().into()),
        (None, Some(value)) => Outcome::Value(String::from_utf8_lossy(value).into()),
        (None, None) if verb == Verb::Get => Outcome::Nil,
        (None, None) => Outcome::Ok,
    }
}
