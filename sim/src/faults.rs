//! The faults, and when they strike: a few at a time, with a quiet spell after each few.

use std::{rc::Rc, time::Duration};

use fastrand::Rng;

use crate::{
    disk,
    executor::{now, rng, sleep, some_time, spawn},
    history::{Fault, Span},
    metadata::Trouble,
    network::Host,
    setup::{Mix, pick},
    world::World,
};

const ROUNDS: usize = 4;

/// Long enough for a leader's lease to end, and for a standby to serve.
const TAKEOVER: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    KillInstance,
    /// In the middle of its disk's work.
    KillInstanceAtWork,
    StopInstance,
    FreezeInstance,
    PowerCut,
    /// The instance is killed, and a replica may return with an empty disk.
    LoseMachine,
    PowerCutEverywhere,
    KillCoordinator,
    StopCoordinator,
    FreezeCoordinator,
    CutLink,
    DelayLink,
    BlockOneWay,
    Partition,
    FullDisk,
    /// It is short of bytes or of inodes, or limits the size of a file.
    TightDisk,
    FailingDisk,
    HungDisk,
    FailingMetadata,
    LateMetadata,
    UnreachableEtcd,
    DeleteLeaderKey,
    StepClock,
}

use Kind::*;

impl Kind {
    fn keeps_an_instance_down(self) -> bool {
        matches!(self, KillInstance | LoseMachine | PowerCut | StopInstance)
    }
}

#[rustfmt::skip]
const WEIGHTS: [(Kind, usize); 23] = [
    (KillInstance, 3), (KillInstanceAtWork, 2), (StopInstance, 3), (FreezeInstance, 2), (PowerCut, 3),
    (LoseMachine, 1), (PowerCutEverywhere, 1), (KillCoordinator, 4), (StopCoordinator, 1), (FreezeCoordinator, 2),
    (CutLink, 2), (DelayLink, 2), (BlockOneWay, 2), (Partition, 2),
    (FullDisk, 1), (TightDisk, 2), (FailingDisk, 2), (HungDisk, 1),
    (FailingMetadata, 2), (LateMetadata, 2), (UnreachableEtcd, 1), (DeleteLeaderKey, 2), (StepClock, 1),
];

/// Returns once the last fault is over.
pub async fn inject(world: &Rc<World>) {
    let (mut rng, timeout) = (rng(), world.around.setup.failure_timeout());
    let mix = Mix::new(&mut rng, &WEIGHTS);
    let share_followed = pick(&mut rng, [0.0, 0.1, 0.7]);
    for _ in 0..ROUNDS {
        sleep(Duration::from_millis(rng.u64(300..1500))).await;
        let mut over = now();
        for _ in 0..rng.usize(1..10) {
            let mut length = timeout.mul_f64(pick(&mut rng, [0.2, 1.0, 3.0, 3.0, 7.0]) * rng.f64());
            let kind = mix.choose(&mut rng);
            if kind == FreezeCoordinator && world.coordinators.len() > 1 && rng.bool() {
                length += TAKEOVER;
            }
            over = over.max(strike(world, kind, length));
            if kind.keeps_an_instance_down() && rng.f64() < share_followed {
                over = over.max(follow_with_a_crash(world, length, &mut rng).await);
            }
            sleep(some_time(4 * timeout)).await;
        }
        sleep(over.saturating_sub(now())).await;
    }
}

/// An instance has just gone, and is `away` for so long. The coordinator dies at a moment that chance
/// seldom hits: at once, so that nobody records what the instance misses, or while its return cannot
/// be saved. Gives when that is over.
async fn follow_with_a_crash(world: &Rc<World>, away: Duration, rng: &mut Rng) -> Duration {
    let (mut over, timeout) = (now(), world.around.setup.failure_timeout());
    if rng.bool() {
        sleep(away).await;
        let failing = 3 * timeout.mul_f64(rng.f64());
        over = strike(world, FailingMetadata, failing);
        sleep(failing.mul_f64(0.99)).await;
    }
    over.max(strike(world, KillCoordinator, some_time(timeout)))
}

/// Gives when the fault is over.
pub fn strike(world: &Rc<World>, kind: Kind, length: Duration) -> Duration {
    let (until, mut rng) = (now() + length, rng());
    let what = match kind {
        KillInstance | KillInstanceAtWork | StopInstance | FreezeInstance | PowerCut
        | LoseMachine | FullDisk | TightDisk | FailingDisk | HungDisk => {
            strike_instance(world, kind, length, &mut rng)
        }
        CutLink | DelayLink | BlockOneWay | Partition => strike_link(world, kind, length, &mut rng),
        PowerCutEverywhere => {
            world
                .coordinators
                .iter()
                .for_each(|it| it.stop(false, until));
            for instance in &world.instances {
                instance.cut_power();
                instance.keep_down(false, now() + length.mul_f64(rng.f64()));
            }
            String::new()
        }
        _ => strike_coordinator(world, kind, length, &mut rng),
    };
    // A call or a message that it has hit may still be on its way.
    let until = until
        + match kind {
            LateMetadata => Duration::from_millis(2300),
            FailingMetadata | UnreachableEtcd | DeleteLeaderKey => Duration::from_millis(300),
            DelayLink => length / 4,
            _ => Duration::ZERO,
        };
    let is_of_a_disk = matches!(kind, FullDisk | TightDisk | FailingDisk | HungDisk);
    world.around.history.borrow_mut().faults.push(Fault {
        span: Span::new(now(), until),
        is_hidden_by_a_replica: !is_of_a_disk && what.contains("Instance"),
        is_of_a_disk,
        what: format!("{kind:?} {what}"),
    });
    until
}

fn after(length: Duration, mend: impl FnOnce() + 'static) {
    spawn(async move {
        sleep(length).await;
        mend();
    });
}

fn strike_instance(world: &World, kind: Kind, length: Duration, rng: &mut Rng) -> String {
    let (instance, until) = (world.instance(), now() + length);
    let disk = instance.disk.clone();
    match kind {
        KillInstance => disk.kill(),
        LoseMachine => {
            disk.kill();
            instance.lose_disk();
        }
        PowerCut => {
            instance.cut_power();
            // Nobody is told that the connections are gone.
            (world.coordinators.iter()).for_each(|to| {
                world
                    .around
                    .network
                    .block((instance.host(), to.host()), until)
            });
        }
        KillInstanceAtWork => {
            disk.kill_after(rng.u64(..40));
            let (mut rng, instance) = (rng.fork(), instance.clone());
            // What the killed process has not synced may be lost after another has read it.
            after(length, move || {
                disk.kill_after(None);
                if rng.bool() {
                    instance.cut_power();
                    instance.keep_down(false, now());
                }
            });
        }
        FreezeInstance => instance.freeze(until),
        StopInstance => {}
        TightDisk => {
            let (mut limits, (bytes, inodes)) = (disk::Limits::NONE, disk.usage());
            match rng.u8(..3) {
                0 => limits.bytes = bytes + rng.usize(..100),
                1 => limits.inodes = inodes + rng.usize(..3),
                _ => limits.file_size = rng.usize(48..200),
            }
            disk.set_limits(limits);
            instance.note_tight_disk(until);
            after(length, move || disk.set_limits(disk::Limits::NONE));
        }
        _ => {
            disk.set_fault(match kind {
                FullDisk => disk::Fault::Full,
                HungDisk => disk::Fault::Hung,
                _ => disk::Fault::Failing(pick(rng, [2, 20, 100])),
            });
            after(length, move || disk.set_fault(disk::Fault::None));
        }
    }
    if kind.keeps_an_instance_down() {
        instance.keep_down(kind == StopInstance, until);
    }
    format!("{:?}", instance.host())
}

fn strike_link(world: &World, kind: Kind, length: Duration, rng: &mut Rng) -> String {
    let (network, until) = (&world.around.network, now() + length);
    let other = if rng.u8(..6) == 0 {
        Host::Clients
    } else {
        world.instance().host()
    };
    let mut ends = [world.coordinator().host(), other];
    rng.shuffle(&mut ends);
    let [from, to] = ends;
    match kind {
        CutLink => network.cut((from, to)),
        DelayLink => network.slow((from, to), length / 4, until),
        BlockOneWay => network.block((from, to), until),
        _ => [(from, to), (to, from)]
            .into_iter()
            .for_each(|route| network.block(route, until)),
    }
    format!("from {from:?} to {to:?}")
}

fn strike_coordinator(world: &Rc<World>, kind: Kind, length: Duration, rng: &mut Rng) -> String {
    let (coordinator, until) = (world.coordinator(), now() + length);
    match kind {
        KillCoordinator | StopCoordinator => coordinator.stop(kind == StopCoordinator, until),
        FreezeCoordinator => coordinator.freeze(until),
        DeleteLeaderKey => {
            world.around.etcd.delete_leader_key();
            // A leader that is well finds out too soon for anyone to take its place.
            if rng.bool() {
                strike(world, UnreachableEtcd, length);
            }
        }
        StepClock => {
            // A standby's clock can be the one that is wrong.
            let coordinator = &world.coordinators[rng.usize(..world.coordinators.len())];
            let millis = pick(rng, [-60_000, -700, -50, 50, 700, 60_000]);
            coordinator.step_clock(millis);
            return format!("{:?} by {millis} ms", coordinator.host());
        }
        _ => {
            let (trouble, percent) = (coordinator.folder.trouble.clone(), pick(rng, [30, 100]));
            let share: fn(&mut Trouble) -> &mut u8 = match kind {
                FailingMetadata => |trouble| &mut trouble.failing,
                LateMetadata => |trouble| &mut trouble.late,
                _ => |trouble| &mut trouble.unreachable,
            };
            *share(&mut trouble.lock()) = percent;
            after(length, move || *share(&mut trouble.lock()) = 0);
        }
    }
    format!("{:?}", coordinator.host())
}
