//! A Redis connection that records what it sees.

use std::{io, rc::Rc, time::Duration};

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::{
    executor::{now, sleep},
    history::{Action, Key, Lifetime, Outcome},
    network::Socket,
    setup::all_keys,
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
    words: String,
    steps: Vec<(Key, Action)>,
}

impl Command {
    /// One that is not recorded.
    pub fn plain(words: &str) -> Self {
        let (words, steps) = (words.into(), Vec::new());
        Self { words, steps }
    }

    pub fn on(key: Key, action: Action) -> Self {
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
        let steps = vec![(key, action)];
        Self { words, steps }
    }

    pub fn get_all(keys: &[Key]) -> Self {
        Self {
            words: format!("MGET {}", keys.join(" ")),
            steps: keys.iter().map(|key| (*key, Action::Get)).collect(),
        }
    }

    pub fn set_all(keys: &[Key], value: &str) -> Self {
        let set = Action::Set(value.into(), Lifetime::Endless);
        Self {
            words: format!("MSET {} {value}", keys.join(&format!(" {value} "))),
            steps: keys.iter().map(|key| (*key, set.clone())).collect(),
        }
    }

    pub fn flush() -> Self {
        Self {
            words: "FLUSHALL".into(),
            steps: all_keys().map(|key| (key, Action::Flush)).collect(),
        }
    }

    fn encode(&self) -> String {
        let words = self
            .words
            .split(' ')
            .map(|word| format!("${}\r\n{word}\r\n", word.len()));
        format!(
            "*{}\r\n{}",
            self.words.split(' ').count(),
            String::from_iter(words)
        )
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
            let reply = self.receive().await;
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
        for _ in 0..=commands.len() {
            self.receive().await;
        }
        match self.receive().await {
            Reply::Array(replies) => replies,
            Reply::One(Outcome::Nil) => Vec::new(),
            failure => vec![failure; commands.len()],
        }
    }

    async fn send(&mut self, commands: &[Command]) {
        let bytes = String::from_iter(commands.iter().map(Command::encode));
        if let Some(socket) = &mut self.socket {
            let sent = socket.write_all(bytes.as_bytes()).await;
            sent.expect("a write only queues");
        }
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
