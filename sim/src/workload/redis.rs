//! A Redis connection that records what it sees.

use std::{io, rc::Rc, time::Duration};

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::{
    executor::{now, sleep},
    history::{Action, Key, Lifetime, Outcome},
    network::Socket,
    setup::{all_keys, place_of},
    world::World,
};

const BACKOFF: Duration = Duration::from_millis(40);

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    One(Outcome),
    Array(Vec<Reply>),
}

/// One command, and what it asks of each key.
pub struct Command {
    database: u8,
    words: String,
    steps: Vec<(Key, Action)>,
}

impl Command {
    /// One that is not recorded.
    pub fn plain(words: &str) -> Self {
        Self::plain_in(0, words)
    }

    pub fn plain_in(database: u8, words: &str) -> Self {
        let (words, steps) = (words.into(), Vec::new());
        Self {
            database,
            words,
            steps,
        }
    }

    fn recording(self, steps: impl IntoIterator<Item = (Key, Action)>) -> Self {
        let steps = steps.into_iter().collect();
        Self { steps, ..self }
    }

    pub fn on(recorded: Key, action: Action) -> Self {
        let (database, key) = place_of(recorded);
        let lifetime = |lifetime: &Lifetime| match lifetime {
            Lifetime::Endless => String::new(),
            Lifetime::For(millis) => format!(" PX {millis}"),
            Lifetime::Until(millis) => format!(" PXAT {millis}"),
        };
        let words = match &action {
            Action::Get => format!("GET {key}"),
            Action::Set(value, life) => format!("SET {key} {value}{}", lifetime(life)),
            Action::SetIfMissing(value, life) => format!("SET {key} {value} NX{}", lifetime(life)),
            Action::Increment(by) => format!("INCRBY {key} {by}"),
            Action::Append(tail) => format!("APPEND {key} {tail}"),
            Action::Expire(millis) => format!("PEXPIRE {key} {millis}"),
            Action::Delete => format!("DEL {key}"),
            Action::GetAndDelete => format!("GETDEL {key}"),
            other => unreachable!("{other:?} is not a command"),
        };
        Self::plain_in(database, &words).recording([(recorded, action)])
    }

    pub fn get_all(keys: &[Key]) -> Self {
        Self::plain(&format!("MGET {}", keys.join(" ")))
            .recording(keys.iter().map(|key| (*key, Action::Get)))
    }

    pub fn set_all(keys: &[Key], value: &str) -> Self {
        let set = Action::Set(value.into(), Lifetime::Endless);
        Self::plain(&format!(
            "MSET {} {value}",
            keys.join(&format!(" {value} "))
        ))
        .recording(keys.iter().map(|key| (*key, set.clone())))
    }

    pub fn flush(only: Option<u8>) -> Self {
        let keys = all_keys().filter(|key| only.is_none_or(|it| it == place_of(key).0));
        Self::plain_in(
            only.unwrap_or(0),
            if only.is_some() {
                "FLUSHDB"
            } else {
                "FLUSHALL"
            },
        )
        .recording(keys.map(|key| (key, Action::Flush)))
    }

    /// One script that runs commands of one database, and gives all their replies. A `slow` one
    /// needs a thread of its own.
    pub fn script(commands: &[Self], slow: bool) -> Self {
        let steps = Vec::from_iter(commands.iter().flat_map(|it| it.steps.clone()));
        let calls = commands
            .iter()
            .map(|it| format!("redis.pcall('{}'),", it.words.replace(' ', "','")));
        let first = if slow { "loadstring('');" } else { "" };
        let keys = String::from_iter(steps.iter().map(|(key, _)| format!(" {}", place_of(key).1)));
        let words = format!(
            "EVAL {first}return{{{}}} {}{keys}",
            String::from_iter(calls),
            steps.len()
        );
        Self::plain_in(commands[0].database, &words).recording(steps)
    }

    /// A script that gives a key a new value, and renames it to another key of its database.
    /// The second key's old value goes first, so a lock on it stops the script at once. Otherwise the
    /// first key ends without a value, even if the new name is refused.
    pub fn rename(from: Key, to: Key, value: &str) -> Self {
        let ((database, source), (_, target)) = (place_of(from), place_of(to));
        let source_code = format!(
            "redis.call('DEL',KEYS[2]);redis.call('SET',KEYS[1],'{value}');\
             local\treply=redis.pcall('RENAME',KEYS[1],KEYS[2]);\
             redis.call('DEL',KEYS[1]);return(reply)"
        );
        Self::plain_in(database, &format!("EVAL {source_code} 2 {source} {target}")).recording([
            (from, Action::Flush),
            (to, Action::Flush),
            (to, Action::Set(value.into(), Lifetime::Endless)),
        ])
    }

    fn is_script(&self) -> bool {
        self.words.starts_with("EVAL")
    }

    /// In any database but 0, a SELECT comes before it and after it.
    fn requests(&self) -> Vec<String> {
        match self.database {
            0 => vec![self.words.clone()],
            number => vec![
                format!("SELECT {number}"),
                self.words.clone(),
                "SELECT 0".into(),
            ],
        }
    }

    /// Takes the replies to its requests, and gives its own.
    fn own_reply(&self, replies: &mut impl Iterator<Item = Reply>) -> Reply {
        let mut replies = Vec::from_iter(replies.take(self.requests().len()));
        replies.swap_remove(replies.len() / 2)
    }

    fn encode(&self) -> String {
        String::from_iter(self.requests().iter().map(|request| {
            let words = (request.split(' ')).map(|word| format!("${}\r\n{word}\r\n", word.len()));
            format!("*{}\r\n{}", words.clone().count(), String::from_iter(words))
        }))
    }

    fn outcomes(&self, reply: &Reply) -> Vec<(Key, Action, Outcome)> {
        let outcome = |index: usize, action: &Action| match reply {
            Reply::One(Outcome::Refused(_)) if self.steps.len() > 1 && *action != Action::Get => {
                Outcome::Partial
            }
            Reply::One(outcome) => outcome.clone(),
            Reply::Array(all) => match &all[index] {
                Reply::One(outcome) => outcome.clone(),
                nested => panic!("{} got {nested:?}", self.words),
            },
        };
        let steps = self.steps.iter().enumerate();
        (steps.map(|(index, (key, action))| (*key, action.clone(), outcome(index, action))))
            .collect()
    }
}

/// What commands did to each key, given their replies.
pub fn outcomes(commands: &[Command], replies: &[Reply]) -> Vec<(Key, Action, Outcome)> {
    let pairs = commands.iter().zip(replies);
    pairs
        .flat_map(|(command, reply)| command.outcomes(reply))
        .collect()
}

pub struct Connection {
    pub client: usize,
    pub world: Rc<World>,
    socket: Option<BufReader<Socket>>,
}

impl Connection {
    pub fn new(client: usize, world: &Rc<World>) -> Self {
        let (world, socket) = (world.clone(), None);
        Self {
            client,
            world,
            socket,
        }
    }

    /// Whether a reply has failed to come, so that what was sent may still run.
    pub fn is_cut(&self) -> bool {
        self.socket.is_none()
    }

    /// Returns once a coordinator has answered it.
    pub async fn connect(&mut self) {
        while self.socket.is_none() {
            self.socket = Some(BufReader::new(self.world.coordinator().connect_redis()));
            self.run(&[Command::plain("PING")]).await;
            if self.socket.is_none() {
                sleep(BACKOFF).await;
            }
        }
    }

    /// Sends commands as one pipeline, and records each as its reply comes.
    pub async fn run(&mut self, commands: &[Command]) -> Vec<Reply> {
        let (sent, mut replies) = (now(), Vec::new());
        self.send(commands).await;
        for command in commands {
            let all = self.receive_for(std::slice::from_ref(command)).await;
            let reply = command.own_reply(&mut all.into_iter());
            (self.world.around).record(self.client, sent, command.outcomes(&reply));
            replies.push(reply);
        }
        replies
    }

    /// Sends commands, and closes without reading a reply.
    pub async fn abandon(&mut self, commands: &[Command]) {
        self.send(commands).await;
        self.socket = None;
        for command in commands {
            let unknown = command.outcomes(&Reply::One(Outcome::Unknown));
            self.world.around.record(self.client, now(), unknown);
        }
    }

    /// Runs commands between MULTI and EXEC. There are no replies if that is aborted. Nothing is
    /// recorded.
    pub async fn transact(&mut self, commands: &[Command]) -> Vec<Reply> {
        self.send(&[Command::plain("MULTI")]).await;
        self.send(commands).await;
        self.send(&[Command::plain("EXEC")]).await;
        self.receive().await;
        self.receive_for(commands).await;
        match self.receive().await {
            Reply::Array(replies) => {
                let mut replies = replies.into_iter();
                commands
                    .iter()
                    .map(|it| it.own_reply(&mut replies))
                    .collect()
            }
            Reply::One(Outcome::Nil) => Vec::new(),
            // With a script in it, some of its writes can fail after others were applied.
            Reply::One(Outcome::Refused(_)) if commands.iter().any(Command::is_script) => {
                vec![Reply::One(Outcome::Partial); commands.len()]
            }
            failure => vec![failure; commands.len()],
        }
    }

    async fn send(&mut self, commands: &[Command]) {
        let scripts = commands.iter().filter(|it| it.is_script());
        let writes = (scripts.flat_map(|it| &it.steps))
            .filter_map(|(key, action)| Some(((*key).into(), action.operand()?)));
        (self.world.around.history.borrow_mut().scripted).extend(writes);
        let bytes = String::from_iter(commands.iter().map(Command::encode));
        if let Some(socket) = &mut self.socket {
            let sent = socket.write_all(bytes.as_bytes()).await;
            sent.expect("a write only queues");
        }
    }

    async fn receive_for(&mut self, commands: &[Command]) -> Vec<Reply> {
        let mut replies = Vec::new();
        for _ in commands.iter().flat_map(Command::requests) {
            replies.push(self.receive().await);
        }
        replies
    }

    async fn receive(&mut self) -> Reply {
        if let Some(socket) = &mut self.socket
            && let Ok(reply) = read(socket).await
        {
            return reply;
        }
        self.socket = None;
        Reply::One(Outcome::Unknown)
    }
}

/// No key or value of the workload has a line break.
async fn line(socket: &mut BufReader<Socket>) -> io::Result<String> {
    let mut line = String::new();
    socket.read_line(&mut line).await?;
    let whole = line.strip_suffix("\r\n").map(String::from);
    whole.ok_or(io::ErrorKind::UnexpectedEof.into())
}

async fn read(socket: &mut BufReader<Socket>) -> io::Result<Reply> {
    let head = line(socket).await?;
    let number = || head[1..].parse::<i64>().expect("a number");
    Ok(Reply::One(match head.split_at(1) {
        ("+", _) => Outcome::Ok,
        ("-", error) if error.contains("outcome_unknown") => Outcome::Unknown,
        ("-", error) => Outcome::Refused(error.split(':').next().unwrap_or(error).into()),
        (":", _) => Outcome::Number(number()),
        (_, "-1") => Outcome::Nil,
        ("$", _) => Outcome::Value(line(socket).await?.into()),
        ("*", _) => {
            let mut replies = Vec::new();
            for _ in 0..number() {
                replies.push(Box::pin(read(socket)).await?);
            }
            return Ok(Reply::Array(replies));
        }
        _ => panic!("{head:?} is not RESP"),
    }))
}
