//! Which instance a new key goes to.

use crate::{config::Distribution, model::MemberId};

/// The live instances in name order, and the rotation over them.
pub struct Placement {
    distribution: Distribution,
    live: Vec<(String, MemberId)>,
    /// Where the rotation goes on: one past the last choice, not yet wrapped.
    next: usize,
}

/// An instance, and where the rotation stands if the key does go there.
#[derive(Clone, Copy)]
pub struct Choice {
    pub member: MemberId,
    next: usize,
}

impl Placement {
    pub fn new(distribution: Distribution) -> Self {
        Self {
            distribution,
            live: Vec::new(),
            next: 0,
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
        let (index, advances) = match (self.distribution, key.first()) {
            (Distribution::Ke, Some(letter)) if letter.is_ascii_alphabetic() => {
                let letter = usize::from(letter.to_ascii_lowercase() - b'a');
                (letter / 26_usize.div_ceil(count), false)
            }
            (Distribution::El | Distribution::Ke, _) => (rotation.next()?, true),
            (Distribution::Lsu, _) => {
                let most = self.live().map(&free_entries).max()?;
                let mut tied = rotation.filter(|&index| free_entries(self.live[index].1) == most);
                (tied.next()?, tied.next().is_some())
            }
        };
        let next = if advances { index + 1 } else { self.next };
        Some(Choice {
            member: self.live[index].1,
            next,
        })
    }

    #[inline]
    pub fn take(&mut self, choice: Choice) -> MemberId {
        self.next = choice.next;
        choice.member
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
