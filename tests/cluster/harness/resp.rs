//! A RESP connection that shows replies exactly as they came.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
};

use super::PATIENCE;

/// A reply: its marker, the bytes of a simple or bulk one, and the items of an aggregate.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reply {
    pub marker: char,
    pub bytes: Vec<u8>,
    pub items: Vec<Reply>,
}

/// As `+OK`, `:1`, `$text`, `nil`, `-ERR …` or `*[:1 nil]`.
impl std::fmt::Display for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let items: Vec<_> = self.items.iter().map(Self::to_string).collect();
        match self.marker {
            '_' => write!(f, "nil"),
            '*' | '%' | '~' | '>' => write!(f, "{}[{}]", self.marker, items.join(" ")),
            marker => write!(f, "{marker}{}", String::from_utf8_lossy(&self.bytes)),
        }
    }
}

pub struct Resp(BufReader<TcpStream>);

impl Resp {
    pub fn connect(address: SocketAddr) -> Self {
        Self::try_connect(address).unwrap()
    }

    pub fn try_connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut request = format!("*{}\r\n", words.len()).into_bytes();
        for word in words.iter().map(AsRef::as_ref) {
            request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        request
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref())
    }

    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        self.send(Self::encode(words))?;
        self.read()
    }

    /// Sends commands such as `SET k v; GET k` in one write, and gives the replies likewise.
    #[track_caller]
    pub fn run(&mut self, commands: &str) -> String {
        let requests = commands
            .split("; ")
            .map(|command| Self::encode(&Vec::from_iter(command.split(' '))));
        let requests: Vec<_> = requests.collect();
        self.send(requests.concat()).unwrap();
        let replies: Vec<_> = requests
            .iter()
            .map(|_| self.read().unwrap().to_string())
            .collect();
        replies.join("; ")
    }

    pub fn read(&mut self) -> io::Result<Reply> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let Some([marker, text @ ..]) = line.strip_suffix(b"\r\n") else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let mut reply = Reply {
            marker: char::from(*marker),
            bytes: text.into(),
            items: Vec::new(),
        };
        match (reply.marker, String::from_utf8_lossy(text).parse::<usize>()) {
            // RESP2's two kinds of nil stay apart.
            ('$' | '*', Err(_)) => (reply.marker, reply.bytes) = ('_', line),
            ('$' | '=', Ok(length)) => {
                reply.bytes.resize(length + 2, 0);
                self.0.read_exact(&mut reply.bytes)?;
                reply.bytes.truncate(length);
            }
            ('*' | '%' | '~' | '>', Ok(length)) => {
                let items = if reply.marker == '%' {
                    length * 2
                } else {
                    length
                };
                reply.items = (0..items).map(|_| self.read()).collect::<Result<_, _>>()?;
            }
            _ => {}
        }
        Ok(reply)
    }

    /// Whether the server has closed the connection with nothing more to say.
    pub fn is_closed(&mut self) -> bool {
        self.0.fill_buf().map_or_else(
            |e| e.kind() == io::ErrorKind::ConnectionReset,
            <[u8]>::is_empty,
        )
    }
}
