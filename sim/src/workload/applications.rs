//! What Redis clients ask for.

use std::{rc::Rc, time::Duration};

use fastrand::Rng;

use super::redis::{Command, Connection, Reply, outcomes};
use crate::{
    executor::{now, rng, sleep, some_time, timeout},
    history::{Action, Key, Lifetime, Outcome, Text},
    setup::{DATABASES, GROUP, KEYS, Mix, pick, place_of},
    world::World,
};

const LONGEST_PAUSE: Duration = Duration::from_millis(600);

#[derive(Clone, Copy)]
enum Request {
    Single,
    Pipeline,
    Transaction,
    CheckAndSet,
    ReadAll,
    WriteGroup,
    ReadGroup,
    ReadLocally,
    Flush,
    Swap,
    Rename,
    Abandon,
}

#[derive(Clone, Copy)]
enum Verb {
    Set,
    Get,
    SetIfMissing,
    Increment,
    Append,
    Expire,
    Delete,
    GetAndDelete,
}

/// What all clients of a seed like to do.
pub struct Habits {
    requests: Mix<Request>,
    verbs: Mix<Verb>,
    /// The chance in a hundred that a write has a deadline.
    deadlines: u8,
}

impl Habits {
    #[rustfmt::skip]
    pub fn new(rng: &mut Rng) -> Self {
        use {Request::*, Verb::*};
        Self {
            requests: Mix::new(rng, &[
                (Single, 40), (Pipeline, 15), (Transaction, 8), (CheckAndSet, 10), (ReadAll, 10),
                (WriteGroup, 5), (ReadGroup, 15), (ReadLocally, 10), (Flush, 2), (Abandon, 2),
                (Swap, 12), (Rename, 5),
            ]),
            verbs: Mix::new(rng, &[
                (Set, 5), (Get, 8), (SetIfMissing, 2), (Increment, 3), (Append, 1), (Expire, 1),
                (Delete, 3), (GetAndDelete, 1),
            ]),
            deadlines: pick(rng, [0, 10, 70]),
        }
    }
}

struct Application {
    connection: Connection,
    habits: Rc<Habits>,
    rng: Rng,
}

pub async fn run(client: usize, world: Rc<World>, habits: Rc<Habits>) {
    let mut application = Application::new(client, &world, habits);
    while !world.is_closing.get() {
        application.connection.connect().await;
        application.request(&world).await;
        sleep(some_time(LONGEST_PAUSE)).await;
    }
}

/// A client that connects anew for each request, and soon gives up on a coordinator that is silent.
/// So it reaches a new leader while the others wait for the old one.
pub async fn run_impatiently(client: usize, world: Rc<World>, habits: Rc<Habits>) {
    while !world.is_closing.get() {
        let mut application = Application::new(client, &world, habits.clone());
        let connected = timeout(LONGEST_PAUSE / 3, application.connection.connect()).await;
        if connected.is_some() {
            application.request(&world).await;
            sleep(some_time(LONGEST_PAUSE)).await;
        }
    }
}

impl Application {
    fn new(client: usize, world: &Rc<World>, habits: Rc<Habits>) -> Self {
        Self {
            connection: Connection::new(client, world),
            habits,
            rng: rng(),
        }
    }

    async fn request(&mut self, world: &World) {
        let commands = match self.habits.requests.choose(&mut self.rng) {
            Request::Single => self.commands(1),
            Request::Pipeline => self.commands(4),
            Request::Transaction => {
                let commands = self.commands(4);
                return self.transact(&commands).await;
            }
            Request::Abandon => {
                let commands = self.commands(2);
                return self.connection.abandon(&commands).await;
            }
            Request::CheckAndSet => return self.check_and_set().await,
            Request::ReadAll => KEYS.map(|key| Command::on(key, Action::Get)).into(),
            Request::WriteGroup if self.lifetime() != Lifetime::Endless => {
                let (millis, began) = (self.millis(), now());
                let deadline = world.coordinator().unix_millis() + millis;
                let set = Action::Set(self.value(), Lifetime::Until(deadline));
                (self.transact(&GROUP.map(|key| Command::on(key, set.clone())))).await;
                // A read just before the deadline is the one that instances can disagree about.
                let left = (began + Duration::from_millis(millis)).saturating_sub(now());
                if left > LONGEST_PAUSE {
                    return;
                }
                sleep(left.saturating_sub(some_time(LONGEST_PAUSE / 10))).await;
                self.connection.connect().await;
                vec![Command::get_all(&GROUP)]
            }
            Request::WriteGroup if self.rng.bool() => {
                let set = Action::Set(self.value(), Lifetime::Endless);
                vec![self.script(&GROUP.map(|key| Command::on(key, set.clone())))]
            }
            Request::WriteGroup => vec![Command::set_all(&GROUP, &self.value())],
            Request::ReadGroup if self.rng.bool() => {
                vec![self.script(&GROUP.map(|key| Command::on(key, Action::Get)))]
            }
            Request::ReadGroup => vec![Command::get_all(&GROUP)],
            Request::ReadLocally => return self.read_locally(world),
            Request::Flush => vec![Command::flush(pick(
                &mut self.rng,
                [None, Some(DATABASES[0]), Some(DATABASES[1])],
            ))],
            Request::Swap => {
                let (key, set) = (self.key(), Action::Set(self.value(), self.lifetime()));
                vec![self.script(&[Command::on(key, Action::Get), Command::on(key, set)])]
            }
            Request::Rename => match [self.key(), self.key()] {
                [from, to] if from == to || place_of(from).0 != place_of(to).0 => return,
                [from, to] => vec![Command::rename(from, to, &self.value())],
            },
        };
        self.connection.run(&commands).await;
    }

    fn script(&mut self, commands: &[Command]) -> Command {
        Command::script(commands, self.rng.u8(..3) == 0)
    }

    async fn transact(&mut self, commands: &[Command]) {
        let (sent, replies) = (now(), self.connection.transact(commands).await);
        assert_eq!(
            replies.len(),
            commands.len(),
            "with no WATCH, nothing aborts"
        );
        self.record(sent, outcomes(commands, &replies));
    }

    /// What was read after WATCH must still be there when EXEC runs.
    async fn check_and_set(&mut self) {
        let (key, began) = (self.key(), now());
        let (database, name) = place_of(key);
        let mut commands = vec![Command::plain_in(database, &format!("WATCH {name}"))];
        commands.extend(self.rng.bool().then(|| Command::on(key, Action::Get)));
        let replies = self.connection.run(&commands).await;
        if replies[0] != Reply::One(Outcome::Ok) {
            return;
        }
        let mut read = outcomes(&commands, &replies);
        read.retain(|(.., outcome)| outcome.is_success());
        sleep(some_time(LONGEST_PAUSE / 4)).await;
        let (sent, set) = (now(), Action::Set(self.value(), self.lifetime()));
        let mut set = [Command::on(key, set)];
        if self.rng.bool() {
            set = [self.script(&set)];
        }
        match outcomes(&set, &self.connection.transact(&set).await) {
            none if none.is_empty() => {
                self.record(began, vec![(key, Action::Aborted, Outcome::Ok)])
            }
            set if set[0].2.is_success() => self.record(sent, [read, set].concat()),
            failure => self.record(sent, failure),
        }
    }

    fn read_locally(&mut self, world: &World) {
        let key = self.key();
        for (index, instance) in world.instances.iter().enumerate() {
            if let Some(value) = instance.read_locally(key) {
                let value = Outcome::Value(String::from_utf8_lossy(&value.data).into());
                self.record(now(), vec![(key, Action::GetLocally(index), value)]);
            }
        }
    }

    fn record(&self, sent: Duration, steps: Vec<(Key, Action, Outcome)>) {
        (self.connection.world.around).record(self.connection.client, sent, steps);
    }

    fn commands(&mut self, most: usize) -> Vec<Command> {
        let count = self.rng.usize(1..=most);
        (0..count)
            .map(|_| Command::on(self.key(), self.action()))
            .collect()
    }

    fn action(&mut self) -> Action {
        match self.habits.verbs.choose(&mut self.rng) {
            Verb::Get => Action::Get,
            Verb::Set => Action::Set(self.value(), self.lifetime()),
            Verb::SetIfMissing => Action::SetIfMissing(self.value(), self.lifetime()),
            Verb::Increment => Action::Increment(self.number() as i64),
            Verb::Append => Action::Append(self.number().to_string().into()),
            Verb::Expire => Action::Expire(self.millis()),
            Verb::Delete => Action::Delete,
            Verb::GetAndDelete => Action::GetAndDelete,
        }
    }

    /// The last keys are seldom written, so what a fault does to them is still there to be seen.
    fn key(&mut self) -> Key {
        KEYS[(self.rng.f64().powi(3) * KEYS.len() as f64) as usize]
    }

    fn number(&self) -> u64 {
        self.connection.world.around.next_number()
    }

    /// A number that takes one entry, or two or three.
    fn value(&mut self) -> Text {
        let zeros = pick(&mut self.rng, [0, 0, 0, 8, 14]);
        format!("{}{}", self.number(), "0".repeat(zeros)).into()
    }

    fn millis(&mut self) -> u64 {
        1 + some_time(Duration::from_secs(3)).as_millis() as u64
    }

    fn lifetime(&mut self) -> Lifetime {
        match self.rng.u8(..100) < self.habits.deadlines {
            true => Lifetime::For(self.millis()),
            false => Lifetime::Endless,
        }
    }
}
