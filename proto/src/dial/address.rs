//! Addresses as people type them.

use std::net::Ipv6Addr;

/// The parts of `scheme://host:port/`, of which either the host or the port is enough.
#[derive(Debug, PartialEq, Eq)]
pub struct Address {
    /// In lower case.
    pub scheme: Option<String>,
    /// Loopback if none was given. An IPv6 address is in brackets.
    pub host: String,
    /// If one was given.
    pub port: Option<u16>,
}

impl Address {
    /// `None` if it has none of those forms.
    pub fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = match text.trim().split_once("://") {
            Some((scheme, rest)) => (Some(scheme.to_lowercase()), rest),
            None => (None, text.trim()),
        };
        let rest = rest.trim_end_matches('/');
        let (host, port) = match rest.rsplit_once(':') {
            _ if rest.parse::<Ipv6Addr>().is_ok() => (format!("[{rest}]"), None),
            Some((host, port)) if !rest.ends_with(']') => (host.into(), Some(port)),
            None if rest.bytes().all(|byte| byte.is_ascii_digit()) => (String::new(), Some(rest)),
            _ => (rest.into(), None),
        };
        if host.contains([' ', '/', ',']) || host.contains(':') && !host.ends_with(']') {
            return None;
        }
        Some(Self {
            scheme,
            host: match host.is_empty() {
                true => "127.0.0.1".into(),
                false => host,
            },
            port: port.map(str::parse).transpose().ok()?,
        })
    }

    /// `host:port`, with this port if it has none.
    pub fn or_port(&self, default: u16) -> String {
        format!("{}:{}", self.host, self.port.unwrap_or(default))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_the_host_or_the_port_is_enough() {
        for (text, whole) in [
            ("localhost", "localhost:1"),
            (" HTTP://localhost:7380/", "localhost:7380"),
            (":7380", "127.0.0.1:7380"),
            ("7380", "127.0.0.1:7380"),
            ("10.0.0.1", "10.0.0.1:1"),
            ("::1", "[::1]:1"),
            ("[::1]", "[::1]:1"),
            ("[::1]:7380", "[::1]:7380"),
        ] {
            assert_eq!(Address::parse(text).unwrap().or_port(1), whole);
        }
        for text in [
            "", ":", "a:", "a:b", "a:70000", "a:1:2", "a b", "a/b", "x://",
        ] {
            assert_eq!(Address::parse(text), None, "{text}");
        }
    }
}
