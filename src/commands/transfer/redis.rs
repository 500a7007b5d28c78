//! A connection to the server that is imported. The `redis` crate packs and parses. The socket is
//! ours, so that certificates are judged as everywhere else in this program.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{TcpStream, ToSocketAddrs},
    time::Duration,
};

use redis::{Cmd, FromRedisValue, Parser, Pipeline, ServerError, Value, cmd};
use redistinto_proto::{Code, Error};
use rustls::{ClientConnection, StreamOwned, pki_types::ServerName};

use crate::cli::Source;

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub struct Redis {
    stream: Box<dyn Stream>,
    parser: Parser,
    address: String,
    /// What to try if the connection fails. There is nothing once the server has answered.
    advice: &'static str,
}

impl Redis {
    pub fn connect(source: &Source, timeout: Duration) -> Result<Self, Error> {
        let (address, tls) = (source.address.clone(), source.tls.clone());
        let socket = dial(source, timeout).map_err(|cause| {
            Code::Unreachable.error(format!("cannot reach Redis at {address}: {cause}"))
        })?;
        let (stream, advice): (Box<dyn Stream>, _) = match tls {
            None => (Box::new(socket), "; if it speaks TLS, write rediss://"),
            Some(config) => {
                let unusable = |cause| Code::Syntax.error(format!("no TLS to {address}: {cause}"));
                let name = ServerName::try_from(source.host.clone());
                let name = name.map_err(|cause| unusable(cause.to_string()))?;
                let session = ClientConnection::new(config, name);
                let session = session.map_err(|cause| unusable(cause.to_string()))?;
                let advice = "; check that it speaks TLS, and see --redis-ca and --redis-cert";
                (Box::new(StreamOwned::new(session, socket)), advice)
            }
        };
        let mut redis = Self {
            stream,
            parser: Parser::new(),
            address,
            advice,
        };
        if let Some(password) = &source.password {
            let user = source.user.as_deref();
            let reply = redis.reply_to(cmd("AUTH").arg(user).arg(&password[..]))?;
            // Some refusals repeat the arguments.
            if let Value::ServerError(error) = reply {
                let (address, code) = (&redis.address, error.code());
                return Err(Code::Unauthorized.error(format!(
                    "Redis at {address} refused the user or password ({code}), or needs none"
                )));
            }
        }
        Ok(redis)
    }

    pub fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Error> {
        let reply = self.reply_to(command)?;
        self.understand(reply)
    }

    /// An error that the server gives is one of the replies.
    pub fn replies_to(&mut self, commands: &Pipeline) -> Result<Vec<Value>, Error> {
        self.send(&commands.get_packed_pipeline())?;
        (0..commands.len()).map(|_| self.receive()).collect()
    }

    pub fn reply_to(&mut self, command: &Cmd) -> Result<Value, Error> {
        self.send(&command.get_packed_command())?;
        self.receive()
    }

    pub fn understand<T: FromRedisValue>(&self, reply: Value) -> Result<T, Error> {
        if let Value::ServerError(error) = reply {
            return Err(self.refusal(&error));
        }
        T::from_redis_value(reply).map_err(|_| {
            Code::Internal.error(format!(
                "the server at {} does not answer as Redis does",
                self.address
            ))
        })
    }

    fn refusal(&self, error: &ServerError) -> Error {
        let (code, advice) = match error.code() {
            "NOAUTH" => (
                Code::Unauthorized,
                "; see --redis-password-file or REDISTINTO_REDIS_PASSWORD",
            ),
            "NOPERM" | "DENIED" => (Code::Unauthorized, ""),
            _ => (Code::Busy, ""),
        };
        let details = error.details().unwrap_or_default().trim_end_matches('.');
        code.error(format!(
            "Redis at {} said {} {details}{advice}",
            self.address,
            error.code()
        ))
    }

    fn send(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let sent = (self.stream.write_all(bytes)).and_then(|()| self.stream.flush());
        sent.map_err(|cause| self.lost(cause.kind() == ErrorKind::WouldBlock, &cause))
    }

    fn receive(&mut self) -> Result<Value, Error> {
        let reply = self.parser.parse_value(&mut self.stream);
        let reply = reply.map_err(|cause| self.lost(cause.is_timeout(), &cause))?;
        self.advice = "";
        Ok(reply)
    }

    fn lost(&self, is_silent: bool, cause: &dyn ToString) -> Error {
        let cause = match is_silent {
            true => "it did not answer within --timeout".into(),
            false => cause.to_string().replace('\n', " "),
        };
        let (address, advice) = (&self.address, self.advice);
        Code::Unreachable.error(format!(
            "the connection to Redis at {address} failed: {cause}{advice}"
        ))
    }
}

fn dial(source: &Source, timeout: Duration) -> io::Result<TcpStream> {
    let mut socket = Err(ErrorKind::AddrNotAvailable.into());
    for address in (&*source.host, source.port).to_socket_addrs()? {
        socket = socket.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let socket = socket?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(timeout))?;
    socket.set_write_timeout(Some(timeout))?;
    Ok(socket)
}
