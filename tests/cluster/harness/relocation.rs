//! Moves the usual addresses in a guide or a deployment file to free ones on loopback, and back.

use std::{env, ffi::OsString, net::TcpListener, path::Path};

use super::own_loopback;

/// The coordinator's, a standby's, Redis's and etcd's.
const USUAL_PORTS: [u16; 9] = [7379, 7380, 7381, 7389, 7390, 7391, 6379, 2379, 2380];

pub struct Relocation {
    /// Each usual host or port, and what stands in for it.
    pairs: Vec<(String, String)>,
}

impl Relocation {
    pub fn new() -> Self {
        let host = own_loopback().to_string();
        let free = USUAL_PORTS.map(|_| TcpListener::bind((&*host, 0)).unwrap());
        let free = free.iter().map(|it| it.local_addr().unwrap().port());
        let ports = (USUAL_PORTS.iter().zip(free)).map(|(a, b)| (a.to_string(), b.to_string()));
        let hosts = ["127.0.0.1", "0.0.0.0"].map(|usual| (usual.to_owned(), host.clone()));
        let pairs = hosts.into_iter().chain(ports).collect();
        Self { pairs }
    }

    pub fn apply(&self, text: &str) -> String {
        replace_numbers(text, |number| {
            Some(&self.pairs.iter().find(|pair| pair.0 == number)?.1)
        })
    }

    pub fn undo(&self, text: &str) -> String {
        replace_numbers(text, |number| {
            Some(&self.pairs.iter().find(|pair| pair.1 == number)?.0)
        })
    }

    /// A `PATH` on which `redistinto` is the binary under test.
    pub fn path() -> OsString {
        let binary = Path::new(env!("CARGO_BIN_EXE_redistinto"));
        let others = env::var_os("PATH").unwrap_or_default();
        let folders = binary.parent().map(Into::into).into_iter();
        env::join_paths(folders.chain(env::split_paths(&others))).unwrap()
    }
}

/// Goes by whole runs of digits and dots, so that 47380 is never taken for 7380.
fn replace_numbers<'a>(text: &str, with: impl Fn(&str) -> Option<&'a String>) -> String {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let pieces = text.split_inclusive(|c| !is_numeric(c)).map(|piece| {
        let number = piece.trim_end_matches(|c: char| !c.is_ascii_digit());
        with(number).map_or(piece.into(), |new| {
            format!("{new}{}", &piece[number.len()..])
        })
    });
    pieces.collect()
}
