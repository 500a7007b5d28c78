//! Lets each kind of error be logged once while a call is tried again and again.

use redistinto_proto::Error;

/// Enough for a few causes at each member of an etcd.
const REMEMBERED: usize = 32;

#[derive(Default)]
pub struct Reported(Vec<String>);

impl Reported {
    pub fn is_new(&mut self, error: &Error) -> bool {
        // Numbers, such as a local port or the time, do not make another kind.
        let kind = error.message.replace(|c: char| c.is_ascii_digit(), "");
        if self.0.contains(&kind) {
            return false;
        } else if self.0.len() == REMEMBERED {
            self.0.remove(0);
        }
        self.0.push(kind);
        true
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
