//! One run: work under faults, recovery, two last power cuts, and the verdict.

use std::{
    cell::RefCell,
    hash::{DefaultHasher, Hash, Hasher},
    panic::{AssertUnwindSafe, catch_unwind},
    rc::Rc,
    time::Duration,
};

use fastrand::Rng;
use futures_util::future::{FutureExt, join_all};
use tokio::sync::oneshot;

use crate::{
    check::{Violation, check},
    executor::{self, now, rng, sleep, some_time, spawn, timeout},
    faults::{self, Kind},
    history::{Action, Outcome, Span},
    machines::Surroundings,
    setup::{DATABASES, RENAMED, Setup, all_keys, place_of},
    workload::{
        applications::{self, Habits},
        operator,
        redis::{Command, Connection, Reply, outcomes},
        renamer, scripts,
    },
    world::World,
};

/// Once faults stop, the cluster must serve every key within this time.
const RECOVERY: Duration = Duration::from_secs(15);

/// How long all must have been well for the checker to hold it to that.
const CALM: Duration = Duration::from_millis(500);

/// What a run that broke no rule amounted to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// Faults that were injected.
    pub faults: usize,
    /// Calls that succeeded.
    pub successes: usize,
    /// Keys whose history was judged only in part.
    pub unfinished: usize,
    /// A hash of the whole history. It is the same whenever the seed is.
    pub digest: u64,
}

/// Runs one seed. An error is a short account of what went wrong.
pub fn run(seed: u64) -> Result<Summary, String> {
    let around = Rc::new(Surroundings::new(Setup::new(&mut Rng::with_seed(!seed))));
    let verdict = Rc::new(RefCell::new(Ok(())));
    let (played, shared) = (verdict.clone(), around.clone());
    let main = async move { *played.borrow_mut() = play(World::start(shared)).await };
    if catch_unwind(AssertUnwindSafe(|| executor::run(seed, main))).is_err() {
        return Err(format!("seed {seed}: a panic at {:.4?}", now()));
    }
    let (history, setup) = (around.history.borrow(), &around.setup);
    let verdict = verdict
        .replace(Ok(()))
        .and_then(|()| check(&history, setup));
    let unfinished = verdict
        .map_err(|violation| format!("seed {seed}: {}", violation.explain(&history, setup)))?;
    let mut digest = DefaultHasher::new();
    history.hash(&mut digest);
    Ok(Summary {
        faults: history.faults.len(),
        successes: history
            .calls
            .iter()
            .filter(|call| call.steps[0].1.is_success())
            .count(),
        unfinished,
        digest: digest.finish(),
    })
}

async fn play(world: Rc<World>) -> Result<(), Violation> {
    let habits = Rc::new(Habits::new(&mut rng()));
    let mut users = vec![operator::run(world.clone()).boxed_local()];
    users.extend(
        (0..3).map(|id| applications::run(id, world.clone(), habits.clone()).boxed_local()),
    );
    users
        .extend((10..rng().usize(10..=13)).map(|id| scripts::run(id, world.clone()).boxed_local()));
    if world.coordinators.len() > 1 {
        users.push(applications::run_impatiently(3, world.clone(), habits.clone()).boxed_local());
    }
    if world.around.setup.replaceable == 0 && rng().bool() {
        users.push(renamer::run(world.clone()).boxed_local());
    }
    let ended = Vec::from_iter(users.into_iter().map(|user| {
        let (end, ended) = oneshot::channel();
        spawn(user.map(|()| _ = end.send(())));
        ended
    }));
    faults::inject(&world).await;
    world.is_closing.set(true);
    within_bound("a request was never answered", join_all(ended)).await?;
    audit(&world).await?;
    // With no client left to overwrite it, whatever this brings back is seen.
    for kind in [Kind::PowerCut, Kind::KillCoordinator] {
        faults::strike(&world, kind, some_time(CALM));
    }
    sleep(CALM).await;
    audit(&world).await?;
    let dump = async {
        while !operator::dump(&world).await {
            sleep(CALM).await;
        }
    };
    within_bound("no dump succeeded", dump).await?;
    faults::strike(&world, Kind::PowerCutEverywhere, CALM);
    sleep(CALM).await;
    audit(&world).await
}

async fn within_bound<T>(rule: &str, work: impl Future<Output = T>) -> Result<T, Violation> {
    let (done, rule) = (timeout(RECOVERY, work).await, rule.into());
    done.ok_or_else(|| Violation::new(rule, None, Span::new(now() - RECOVERY, now())))
}

/// Waits until all instances are up and every key can be read. KEYS must then list just those that
/// have a value, once each.
async fn audit(world: &Rc<World>) -> Result<(), Violation> {
    let (began, mut connection) = (now(), Connection::new(50, world));
    let is_calm = || {
        let history = world.around.history.borrow();
        let looks = history.terms.last().map_or(&[][..], |term| &term.looks);
        let whole = looks
            .iter()
            .rev()
            .take_while(|look| world.around.setup.is_whole(look));
        whole.filter(|look| look.at > began).count() >= 10
    };
    let mut commands = Vec::from_iter(all_keys().map(|key| Command::on(key, Action::Get)));
    commands.extend(DATABASES.map(|database| Command::plain_in(database, "KEYS *")));
    let read = async {
        loop {
            sleep(CALM / 5).await;
            if !is_calm() {
                continue;
            }
            connection.connect().await;
            let (sent, replies) = (now(), connection.transact(&commands).await);
            let steps = outcomes(&commands, &replies);
            world.around.record(connection.client, sent, steps.clone());
            if let [.., Reply::Array(first), Reply::Array(second)] = &replies[..]
                && steps.iter().all(|(.., outcome)| outcome.is_success())
            {
                let tagged = |(database, names): (u8, &Vec<Reply>)| {
                    Vec::from_iter(names.iter().map(|it| (database, it.clone())))
                };
                return (
                    steps,
                    Vec::from_iter(DATABASES.into_iter().zip([first, second]).flat_map(tagged)),
                );
            }
        }
    };
    let (steps, mut listed) = within_bound("the cluster did not recover", read).await?;
    let renamed = RENAMED.map(|key| Reply::One(Outcome::Value(key.into())));
    listed.retain(|(_, name)| !renamed.contains(name));
    let present = steps
        .iter()
        .filter(|(.., outcome)| *outcome != Outcome::Nil);
    let present = Vec::from_iter(present.map(|(key, ..)| {
        (
            place_of(key).0,
            Reply::One(Outcome::Value(place_of(key).1.into())),
        )
    }));
    if present.len() != listed.len() || !present.iter().all(|key| listed.contains(key)) {
        let rule = format!("KEYS gives {listed:?}, and GET finds {present:?}");
        return Err(Violation::new(rule, None, Span::new(began, now())));
    }
    Ok(())
}
