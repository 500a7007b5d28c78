//! The instances that belong to the cluster, whether up or not.

use std::ops::{Index, IndexMut};

use redistinto_proto::{Code, Error, v1};
use serde::{Deserialize, Serialize};

use super::link::Link;

/// A member's number. It is its own for as long as it belongs to the cluster.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct MemberId(pub u8);

/// How far a member is from serving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Down,
    /// It is attached and lists its keys. Clients still see it as down.
    Listing {
        /// Where the listing goes on, once the page and the contests in progress are done.
        cursor: Option<u64>,
        in_progress: u32,
    },
    /// It is giving up all its values.
    Purging,
    Up,
    /// It is drained, and only finishes what it was asked.
    Leaving,
}

pub struct Member {
    pub name: String,
    pub standing: Standing,
    pub link: Option<Link>,
    pub address: Option<String>,
    pub replacement: Option<String>,
    pub usage: v1::Usage,
    pub draining: bool,
    /// Whether it has yet to be told to settle.
    pub unsettled: bool,
}

impl Member {
    pub fn is_up(&self) -> bool {
        self.standing == Standing::Up
    }

    pub fn is_lru(&self) -> bool {
        self.replacement.as_deref() == Some("lru")
    }

    pub fn state(&self) -> &'static str {
        if self.is_up() { "up" } else { "down" }
    }

    /// Its free entries, less those that unanswered writes may take.
    pub fn free_entries(&self) -> u64 {
        let reserved = self.link.as_ref().map_or(0, |link| link.reserved_entries);
        self.usage.free_entries.saturating_sub(reserved)
    }

    pub fn inaccessible(&self) -> Error {
        Code::KeyInaccessible.error(format!(
            "instance {0} is down; start it again, or give up its keys with `admin forget {0}`",
            self.name
        ))
    }
}

/// The members by their ids. Indexing takes an id that is known to be in use.
#[derive(Default)]
pub struct Members(Vec<Option<Member>>);

impl Members {
    pub fn insert(&mut self, id: MemberId, name: String, entries: u64) {
        let index = usize::from(id.0);
        self.0.resize_with(self.0.len().max(index + 1), || None);
        self.0[index] = Some(Member {
            name,
            standing: Standing::Down,
            link: None,
            address: None,
            replacement: None,
            usage: v1::Usage {
                free_entries: entries,
                ..Default::default()
            },
            draining: false,
            unsettled: false,
        });
    }

    pub fn remove(&mut self, id: MemberId) {
        self.0[usize::from(id.0)] = None;
    }

    #[inline]
    pub fn get(&self, id: MemberId) -> Option<&Member> {
        self.0.get(usize::from(id.0))?.as_ref()
    }

    #[inline]
    pub fn link(&mut self, id: MemberId) -> Option<&mut Link> {
        self.0.get_mut(usize::from(id.0))?.as_mut()?.link.as_mut()
    }

    pub fn links(&mut self) -> impl Iterator<Item = &mut Link> {
        self.0
            .iter_mut()
            .flatten()
            .filter_map(|member| member.link.as_mut())
    }

    /// In order of id.
    pub fn iter(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        let members = self.0.iter().enumerate();
        members.filter_map(|(id, member)| Some((MemberId(id as u8), member.as_ref()?)))
    }

    pub fn ids(&self, wanted: impl Fn(&Member) -> bool) -> Vec<MemberId> {
        self.iter()
            .filter(|(_, member)| wanted(member))
            .map(|(id, _)| id)
            .collect()
    }

    pub fn named(&self, name: &str) -> Result<MemberId, Error> {
        self.ids(|member| member.name == name).pop().ok_or_else(|| {
            Code::NoSuchInstance.error(format!(
                "no instance is called {name:?}; `admin instances` lists them"
            ))
        })
    }

    pub fn attached(&self, attachment: u64) -> Option<MemberId> {
        let is_it = |link: &Link| link.attachment == attachment;
        self.iter()
            .find(|(_, m)| m.link.as_ref().is_some_and(is_it))
            .map(|(id, _)| id)
    }
}

impl Index<MemberId> for Members {
    type Output = Member;

    #[inline]
    fn index(&self, id: MemberId) -> &Member {
        self.get(id)
            .expect("a member leaves only with all that names it")
    }
}

impl IndexMut<MemberId> for Members {
    #[inline]
    fn index_mut(&mut self, id: MemberId) -> &mut Member {
        self.0[usize::from(id.0)]
            .as_mut()
            .expect("a member leaves only with all that names it")
    }
}
