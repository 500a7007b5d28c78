//! The life of an instance: join, load, serve, join again, and dump at the end.

use std::time::Duration;

use redistinto_proto::{
    Code, Error, check_instance_name,
    link::v2::{
        self, Beat, FromInstance, Hello, Storage, ToInstance, Versions, from_instance, to_instance,
    },
};
use redistinto_store::{Blueprint, Store, Timestamp};
use tracing::{error, info, warn};

use super::{
    dataset::Dataset,
    disk_watch::DiskWatch,
    outbox::Outbox,
    session::Session,
    terms::{Terms, lost, out_of_turn},
};
use crate::{
    persistence::{DiskState, Done, Job, Load, Outcome, Ticket, setup_error},
    settings::{Persistence, Settings},
};

/// The bytes of values that a tick may move, to give memory back.
const TIDIED_BYTES: u32 = 4 << 20;

enum Phase {
    Serving,
    /// It goes on serving until the attachment ends, or has been idle until this time.
    Leaving(Duration),
    /// It makes its last dump.
    Closing,
    Exited,
}

/// An instance. Its runtime gives it events and calls [`Engine::advance`], and then takes its jobs
/// and messages. `now` is always the time on a monotonic clock that counts a suspend.
///
/// A method that returns an error has found the link unusable: the runtime drops the link, and
/// passes the error to [`Engine::link_lost`].
pub struct Engine {
    config: Settings,
    seed: u64,
    hello: Hello,
    hello_sent: Duration,
    phase: Phase,
    /// What it will exit with.
    outcome: Result<(), Error>,
    session: Option<Session>,
    /// Absent until a coordinator has given the geometry, and during a load.
    data: Option<Dataset>,
    /// The terms of the load that is under way, and its job until the runtime takes it.
    loading: Option<(Terms, Option<Job>)>,
    /// Whether the dump is under way after which the store is dropped.
    unloading: bool,
    disk: DiskWatch,
    /// The last attachment's.
    failure_timeout: Duration,
    /// The highest of this process's earlier stores.
    version: u64,
    /// The dimensions that the log's values were found not to fit, and what they need.
    unfit: Option<(Blueprint, Error)>,
}

impl Engine {
    /// Refuses settings that no instance can have.
    pub fn check(config: &Settings) -> Result<(), Error> {
        check_instance_name(&config.name)?;
        if let Some(other) = &config.replica_of {
            check_instance_name(other)
                .map_err(|it| it.code.error(it.message.replace("--name", "--replica-of")))?;
            if *other == config.name {
                return Err(Code::Syntax
                    .error("--replica-of names this instance itself; name the one to copy"));
            }
        }
        config.policy().validate().map_err(setup_error)
    }

    /// `seed` keys the store's hash.
    pub fn new(config: Settings, mount: u64, incarnation: u64, seed: u64) -> Self {
        Self {
            hello: Hello {
                link_version: v2::VERSION,
                release: Versions::OURS.release.into(),
                name: config.name.clone(),
                incarnation,
                replacement: config.algorithm().to_string(),
                replace: config.replace.to_string(),
                mount,
                replica_of: config.replica_of.clone().unwrap_or_default(),
                ..Hello::default()
            },
            config,
            seed,
            hello_sent: Duration::ZERO,
            phase: Phase::Serving,
            outcome: Ok(()),
            session: None,
            data: None,
            loading: None,
            unloading: false,
            disk: DiskWatch::default(),
            failure_timeout: Duration::ZERO,
            version: 0,
            unfit: None,
        }
    }

    /// The first message of a link, which must not be sent before `now`.
    pub fn hello(&mut self, now: Duration) -> Hello {
        self.hello_sent = now;
        self.hello.clone()
    }

    /// Present from a `welcome` until the attachment ends, which the engine can decide too.
    pub fn terms(&self) -> Option<Terms> {
        self.session.as_ref().map(|session| session.terms)
    }

    /// Whether it will never want another link.
    pub fn is_stopping(&self) -> bool {
        !matches!(self.phase, Phase::Serving)
    }

    /// What the process ends with, once it is to end.
    pub fn exit(&self) -> Option<Result<(), Error>> {
        matches!(self.phase, Phase::Exited).then(|| self.outcome.clone())
    }

    pub fn is_stuck(&self) -> bool {
        self.disk.state() != DiskState::Moving
    }

    /// The store, as local readers have it.
    pub fn store(&self) -> Option<&Store> {
        self.data.as_ref().map(|data| &data.store)
    }

    /// What the cluster's clock should show, while there is a coordinator to tell.
    pub fn cluster_time(&self, now: Duration) -> Option<Timestamp> {
        self.session.as_ref().filter(|it| it.is_loaded())?;
        Some(self.store()?.lease()?.cluster_time(now.as_millis() as u64))
    }

    /// False while it has messages that it can get on with. Otherwise it must read on, even if
    /// operations wait, to find a `compact`.
    pub fn wants_input(&self) -> bool {
        match (&self.session, &self.data) {
            (Some(session), Some(data)) => {
                session.inbox.is_empty() || session.is_held(data) || !session.has_work(data)
            }
            _ => true,
        }
    }

    /// Whether it has a message to send, or would do more if it were advanced again.
    pub fn has_work(&self) -> bool {
        match (&self.session, &self.data) {
            (Some(session), Some(data)) => {
                session.has_work(data) || session.has_ended() && session.owes_nothing(data)
            }
            (None, Some(data)) => data.has_expired(),
            (session, None) => session.as_ref().is_some_and(|it| it.outbox.has_message()),
        }
    }

    pub fn receive(&mut self, message: ToInstance, now: Duration) -> Result<(), Error> {
        let terms = match (message.kind, &mut self.session) {
            (Some(to_instance::Kind::Stop(_)), Some(session)) if !session.is_loaded() => {
                self.leave(now);
                self.detach();
                return Ok(());
            }
            (Some(to_instance::Kind::CaughtUp(number)), Some(_)) => {
                self.hello.caught_up = number;
                return Ok(());
            }
            (Some(message), Some(session)) => return session.inbox.push(message, now),
            _ if !matches!(self.phase, Phase::Serving) => return Ok(()),
            (Some(to_instance::Kind::Welcome(welcome)), None) => {
                if !welcome.notice.is_empty() {
                    warn!("{}", welcome.notice);
                }
                Terms::new(welcome, now)?
            }
            _ => return Err(out_of_turn()),
        };
        if terms.cluster == self.hello.cluster && terms.epoch < self.hello.epoch {
            return Err(lost(&format!(
                "it has epoch {}, and was succeeded by one with epoch {}",
                terms.epoch, self.hello.epoch
            )));
        } else if terms.cluster != self.hello.cluster {
            self.hello.caught_up = 0;
        }
        (self.hello.cluster, self.hello.epoch) = (terms.cluster, terms.epoch);
        self.failure_timeout = terms.failure_timeout;
        self.session = Some(Session::new(terms, self.hello_sent));
        Ok(())
    }

    pub fn echo(&mut self, beat: Beat, now: Duration) {
        if let Some(session) = &mut self.session
            && session.terms.attachment == beat.attachment
        {
            session.renew_lease(Duration::from_micros(beat.sent_us).min(now));
        }
    }

    /// The link has ended, or could not be made. Any `cause` but `unreachable` stops the instance.
    pub fn link_lost(&mut self, cause: Error) {
        self.detach();
        if cause.code != Code::Unreachable {
            self.fail(cause);
        }
    }

    /// Begins a clean stop.
    pub fn ask_to_stop(&mut self, now: Duration) {
        if self.is_stopping() {
            return;
        }
        self.leave(now);
        match &mut self.session {
            Some(session) if session.is_loaded() => {
                session.outbox.send(from_instance::Kind::Stopping(true))
            }
            _ => self.detach(),
        }
    }

    /// Looks at the time-outs. It is due many times in each failure time-out, with the disk's
    /// [`progress`](crate::disk::Disk::progress).
    pub fn tick(&mut self, disk_progress: u64, now: Duration) {
        self.disk.look(disk_progress, self.failure_timeout, now);
        let Some(data) = &mut self.data else { return };
        data.persister.set_disk_state(self.disk.state());
        data.store.tidy(TIDIED_BYTES);
        if let Some(session) = &mut self.session {
            session.report_progress(data, now);
            // The coordinator says `stop` only once the disk has done all that it asked for.
            let is_busy = data.persister.holds_operations() || data.persister.is_awaited();
            match &mut self.phase {
                Phase::Leaving(end) if is_busy => *end = now + 2 * self.failure_timeout,
                Phase::Leaving(end) if now >= *end => self.detach(),
                _ => {}
            }
        }
    }

    /// Takes what came of the oldest job.
    pub fn disk_done(&mut self, done: Done, now: Duration) {
        self.disk.job_done();
        match (done, &mut self.data) {
            (Done::Loaded(loaded), _) => match (loaded, self.loading.take()) {
                (Ok(Some(loaded)), Some((terms, _))) => {
                    self.data = Some(Dataset::new(*loaded, &self.config, terms, now));
                }
                (Err(error), _) => self.fail(error),
                _ => {}
            },
            (Done::Unfit(need), _) => {
                error!("{}", need.message);
                self.unfit =
                    (self.loading.take()).map(|(terms, _)| (terms.blueprint(&self.config), need));
            }
            (done, Some(data)) => {
                data.persister.set_disk_state(self.disk.state());
                if let Done::SetAside(_, count) | Done::Called(_, count) = done {
                    data.set_aside = count;
                }
                data.persister.absorb(&mut data.store, done);
            }
            (_, None) => {}
        }
    }

    /// Does a bounded piece of what it can do now.
    pub fn advance(&mut self, now: Duration) -> Result<(), Error> {
        self.advance_disk(now)?;
        self.serve(now)?;
        self.provide_store();
        self.advance_disk(now)?;
        if self.data.is_none() {
            self.provide_store();
        }
        if let Some(data) = &self.data {
            // The lease of a link that is lost is left to run out.
            match &self.session {
                _ if self.is_stopping() => data.publish(Duration::ZERO),
                Some(session) => data.publish(session.readable_until()),
                None => {}
            }
        }
        Ok(())
    }

    pub fn poll_message(&mut self) -> Option<FromInstance> {
        let kind = self.session.as_mut()?.poll_message(self.data.as_ref())?;
        Some(FromInstance { kind: Some(kind) })
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        let job = match (&mut self.loading, &mut self.data) {
            (Some((_, job)), _) => job.take(),
            (None, data) => data.as_mut()?.persister.poll_job(),
        };
        job.inspect(|_| self.disk.job_given())
    }

    fn serve(&mut self, now: Duration) -> Result<(), Error> {
        let Some(data) = &mut self.data else {
            return Ok(());
        };
        let Some(session) = self.session.as_mut().filter(|it| it.is_loaded()) else {
            data.expire_some(&mut Outbox::default());
            data.seal(&mut Outbox::default());
            return Ok(());
        };
        session.step(data, now)?;
        if session.has_ended() {
            let owes_nothing = session.owes_nothing(data);
            self.leave(now);
            if owes_nothing {
                self.detach();
            }
        }
        Ok(())
    }

    /// Moves towards the store that is wanted: one of the coordinator's geometry, or at the end
    /// none. An old store is the only copy of what has not reached the disk, so it is dumped first.
    fn provide_store(&mut self) {
        let closing = matches!(self.phase, Phase::Closing);
        let waiting = self.session.as_mut().filter(|it| !it.is_loaded());
        match (&mut self.data, waiting) {
            _ if self.unloading => {}
            (Some(data), Some(session))
                if data.store.blueprint() == session.terms.blueprint(&self.config) =>
            {
                session.begin(data, self.version);
            }
            (Some(data), waiting) if closing || waiting.is_some() => {
                if !closing {
                    info!(
                        "the coordinator has other dimensions; reloading the store from the mount point"
                    );
                    if self.config.persistence == Some(Persistence::None) {
                        warn!("with --persistence none, that drops all values");
                    }
                }
                data.expire_all(&mut Outbox::default());
                let request = data.persister.dump(Ticket::OWN);
                data.persister.tickets().finish_own(request);
                self.unloading = true;
            }
            (None, Some(session)) if self.loading.is_none() => {
                let blueprint = session.terms.blueprint(&self.config);
                if let Some((unfit, need)) = &self.unfit
                    && *unfit == blueprint
                {
                    return session.report_storage(Storage {
                        failure: Some(need.message.clone()),
                        ..Storage::default()
                    });
                }
                let load = Load {
                    blueprint,
                    seed: self.seed,
                    max_value_size: session.terms.max_value_size,
                    time: session.terms.time,
                    persistence: self.config.persistence,
                    allow_shrink: self.config.allow_shrink,
                    allow_damage: self.config.allow_damage,
                };
                self.loading = Some((session.terms, Some(Job::Load(load))));
            }
            (None, _)
                if closing
                    && (self.loading.is_none() || self.disk.state() == DiskState::GivenUp) =>
            {
                self.phase = Phase::Exited
            }
            _ => {}
        }
    }

    /// Keeps the disk supplied, and passes on what it has finished.
    fn advance_disk(&mut self, now: Duration) -> Result<(), Error> {
        let Some(data) = &mut self.data else {
            return Ok(());
        };
        let (mut session, mut goes_on) = (self.session.as_mut().filter(|it| it.is_loaded()), true);
        while goes_on {
            data.advance_disk(now);
            let finished = data.persister.tickets().take_finished();
            goes_on = !finished.is_empty();
            for (ticket, outcome) in finished {
                if self.unloading && ticket == Ticket::OWN {
                    return self.unloaded(outcome);
                } else if let Some(session) = &mut session {
                    session.finish(data, ticket, outcome);
                }
            }
            if let Some(session) = &mut session {
                data.seal(&mut session.outbox);
                session.release(data);
            }
        }
        Ok(())
    }

    fn unloaded(&mut self, dumped: Result<Outcome, Error>) -> Result<(), Error> {
        self.unloading = false;
        match dumped {
            Ok(Outcome::Dumped(tally))
                if self.data.iter().any(|it| it.persister.has_key_files()) =>
            {
                info!(
                    "{} dumped: {} files written, {} removed",
                    self.config.name, tally.written, tally.removed
                )
            }
            Ok(_) => {}
            Err(failure) if self.is_stopping() => self.fail(failure),
            Err(failure) => return Err(Code::Unreachable.error(failure.message)),
        }
        if let Some(data) = self.data.take() {
            data.publish(Duration::ZERO);
            self.version = self.version.max(data.version);
        }
        Ok(())
    }

    fn leave(&mut self, now: Duration) {
        if !self.is_stopping() {
            self.phase = Phase::Leaving(now + 2 * self.failure_timeout);
        }
    }

    /// Ends the attachment, and drops what was owed to it.
    fn detach(&mut self) {
        if let (Some(session), Some(data)) = (self.session.take(), &mut self.data) {
            session.end(data);
            self.unloading = false;
        }
        if matches!(self.phase, Phase::Leaving(_)) {
            self.phase = Phase::Closing;
        }
    }

    /// Stops for a cause that waiting cannot mend.
    fn fail(&mut self, cause: Error) {
        self.detach();
        if self.outcome.is_ok() {
            self.outcome = Err(cause);
        }
        if !self.is_stopping() {
            self.phase = Phase::Closing;
        }
    }
}
