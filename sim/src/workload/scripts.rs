//! ESI scripts at a prompt. Each locks some keys, writes them and stores them.

use std::{rc::Rc, time::Duration};

use futures_util::StreamExt;
use redistinto_coordinator::simulation::{Runner, Terminal};
use redistinto_proto::{
    Code, Error,
    v1::{self, Verb, script_event::Kind as Event},
};

use crate::{
    executor::{now, rng, sleep, some_time},
    history::{Action, Grant, Key, Lifetime, Outcome, Span},
    network::{Host, Receiver, Sender},
    setup::KEYS,
    world::World,
};

const LONGEST_PAUSE: Duration = Duration::from_millis(1500);

struct Remote(Receiver<v1::Statement>, Sender<Event>);

impl Terminal for Remote {
    async fn statement(&mut self) -> Option<v1::Statement> {
        self.0.next().await?.ok()
    }

    async fn report(&mut self, events: Vec<v1::ScriptEvent>) -> bool {
        (events.into_iter().filter_map(|event| event.kind)).for_each(|event| self.1.send(event));
        true
    }
}

struct Prompt<'a> {
    client: usize,
    world: &'a World,
    statements: Sender<v1::Statement>,
    events: Receiver<Event>,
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
        coordinator.begin(async move |_, cluster| {
            let runner = Runner::arrive(cluster, v1::Open::default(), Remote(incoming, outgoing));
            runner.expect("there are few scripts").run().await;
        });
        Self {
            client,
            world,
            statements,
            events,
        }
    }

    /// It ends at its first failure, and may leave its locks to its disconnect.
    async fn script(mut self) -> Option<()> {
        let (mut rng, mut keys) = (rng(), KEYS[..4].to_vec());
        rng.shuffle(&mut keys);
        let (mut held, history) = (Vec::new(), &self.world.around.history);
        for &key in &keys[..rng.usize(1..=2)] {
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
                sleep(some_time(LONGEST_PAUSE / 10)).await;
                if rng.u8(..5) > 0 {
                    let sent = now();
                    self.execute(key, action).await?;
                    history.borrow_mut().grants[grant].held.to = sent;
                }
            }
        }
        Some(())
    }

    async fn execute(&mut self, key: Key, action: Action) -> Option<v1::Executed> {
        let (sent, verb) = match action {
            Action::Get => (now(), Verb::Get),
            Action::Store => (now(), Verb::Store),
            _ => (now(), Verb::Set),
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
        let executed = loop {
            match self.events.next().await {
                Some(Ok(Event::Executed(executed))) => break Some(executed),
                Some(Ok(Event::Arrived(_) | Event::Waiting(_))) => {}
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
