//! Which instance a new key goes to.

use redistinto_proto::{message, v1};

use crate::{config::Distribution, model::MemberId};

/// The most instances that an explanation lists.
const LISTED: usize = 16;

/// The live instances in name order, and the rotation over them.
pub struct Placement {
    distribution: Distribution,
    live: Vec<(String, MemberId)>,
    /// Where the rotation goes on: one past the last choice, not yet wrapped.
    next: usize,
    /// What decided the last choice that was taken.
    last: Reason,
}

#[derive(Clone, Copy)]
enum Reason {
    Rotation,
    /// The key's letter is in this block of so many.
    Letter {
        block: u8,
        letters: u8,
    },
    MostFree,
    /// The rotation chose among those with the most free entries.
    Tie,
}

/// An instance, and where the rotation stands if the key does go there.
#[derive(Clone, Copy)]
pub struct Choice {
    pub member: MemberId,
    reason: Reason,
    next: usize,
}

impl Placement {
    pub fn new(distribution: Distribution) -> Self {
        Self {
            distribution,
            live: Vec::new(),
            next: 0,
            last: Reason::Rotation,
        }
    }

    /// Takes the new set of live instances. The rotation goes on after the name that it last chose.
    pub fn set_live(&mut self, mut live: Vec<(String, MemberId)>) {
        live.sort();
        let last = self.next.checked_sub(1).map(|last| &self.live[last].0);
        self.next = live.partition_point(|(name, _)| Some(name) <= last);
        self.live = live;
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.live.is_empty()
    }

    pub fn live(&self) -> impl Iterator<Item = MemberId> {
        self.live.iter().map(|(_, member)| *member)
    }

    /// Where `key` would go now. Nothing changes until [`Self::take`].
    #[inline]
    pub fn choose(&self, key: &[u8], free_entries: impl Fn(MemberId) -> u64) -> Option<Choice> {
        let count = self.live.len();
        if count == 0 {
            return None;
        }
        let mut rotation = (self.next..count).chain(0..self.next);
        let (index, reason) = match (self.distribution, key.first()) {
            (Distribution::Ke, Some(letter)) if letter.is_ascii_alphabetic() => {
                let letters = 26_usize.div_ceil(count) as u8;
                let block = (letter.to_ascii_lowercase() - b'a') / letters;
                (block.into(), Reason::Letter { block, letters })
            }
            (Distribution::El | Distribution::Ke, _) => (rotation.next()?, Reason::Rotation),
            (Distribution::Lsu, _) => {
                let most = self.live().map(&free_entries).max()?;
                let mut tied = rotation.filter(|&index| free_entries(self.live[index].1) == most);
                (
                    tied.next()?,
                    tied.next().map_or(Reason::MostFree, |_| Reason::Tie),
                )
            }
        };
        let advances = matches!(reason, Reason::Rotation | Reason::Tie);
        let next = if advances { index + 1 } else { self.next };
        Some(Choice {
            member: self.live[index].1,
            reason,
            next,
        })
    }

    #[inline]
    pub fn take(&mut self, choice: Choice) -> MemberId {
        (self.next, self.last) = (choice.next, choice.reason);
        choice.member
    }

    /// Why the choice that has just been taken was made.
    pub fn explain_last(&self, free_entries: impl Fn(MemberId) -> u64) -> v1::Placement {
        let letter = |number: u8| char::from(b'a' + number.min(25));
        let (reason, letters) = match self.last {
            Reason::Rotation => ("rotation", None),
            Reason::MostFree => ("most_free", None),
            Reason::Tie => ("tie", None),
            Reason::Letter { block, letters } => {
                let (first, last) = (letter(block * letters), letter((block + 1) * letters - 1));
                ("letter", Some(format!("{first}-{last}")))
            }
        };
        let listed = self.live.iter().take(LISTED).map(|(name, member)| {
            message!(v1::Candidate {
                name: name.clone(),
                free_entries: free_entries(*member),
            })
        });
        message!(v1::Placement {
            reason: reason.into(),
            letters,
            instances: listed.collect(),
            unlisted: self.live.len().saturating_sub(LISTED) as u64,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Instances named by one letter each, which is also their id.
    fn live(names: &str) -> Vec<(String, MemberId)> {
        names
            .chars()
            .map(|name| (name.into(), MemberId(name as u8)))
            .collect()
    }

    fn placement(distribution: Distribution, names: &str) -> Placement {
        let mut placement = Placement::new(distribution);
        placement.set_live(live(names));
        placement
    }

    fn place(placement: &mut Placement, keys: &str, free: [u64; 4]) -> String {
        let free = |member: MemberId| free[usize::from(member.0 - b'a')];
        let keys = keys.split(' ');
        keys.map(|key| {
            placement
                .take(placement.choose(key.as_bytes(), free).unwrap())
                .0 as char
        })
        .collect()
    }

    #[test]
    fn el_rotates_in_name_order_as_instances_come_and_go() {
        let mut el = placement(Distribution::El, "cab");
        assert_eq!(place(&mut el, "1 2 3 4 5", [0; 4]), "abcab");
        el.set_live(live("acd"));
        assert_eq!(place(&mut el, "1 2 3", [0; 4]), "cda");
        el.set_live(live(""));
        assert!(el.choose(b"k", |_| 0).is_none());
    }

    #[test]
    fn lsu_rotates_only_on_ties() {
        let mut lsu = placement(Distribution::Lsu, "abc");
        assert_eq!(place(&mut lsu, "1", [5, 5, 5, 0]), "a");
        assert_eq!(place(&mut lsu, "1 2", [4, 4, 5, 0]), "cc");
        assert_eq!(place(&mut lsu, "1 2 3", [4, 4, 3, 0]), "bab");
    }

    #[test]
    fn ke_goes_by_blocks_of_letters_or_else_rotates() {
        let mut ke = placement(Distribution::Ke, "abcd");
        assert_eq!(place(&mut ke, "a G h n O u v Z", [0; 4]), "aabbccdd");
        assert_eq!(place(&mut ke, "1 z ñ _", [0; 4]), "adbc");
    }
}
