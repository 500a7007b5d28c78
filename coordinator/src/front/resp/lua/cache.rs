//! The scripts that clients have sent, by their SHA-1.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

/// Those that were used longest ago make room, and those from EVAL before any from SCRIPT LOAD.
/// Clients send them again when they get NOSCRIPT.
const MAX_SCRIPTS: usize = 4096;
const MAX_BYTES: usize = 16 << 20;

/// In lower-case hexadecimal.
type Digest = [u8; 40];

pub struct Script {
    pub digest: Digest,
    pub source: Box<[u8]>,
}

impl Script {
    pub const MAX_BYTES: usize = MAX_BYTES / 4;

    pub fn digest_of(bytes: &[u8]) -> Digest {
        let text = sha1_smol::Sha1::from(bytes).digest().to_string();
        std::array::from_fn(|index| text.as_bytes()[index])
    }

    pub fn name(&self) -> &str {
        str::from_utf8(&self.digest).unwrap_or_default()
    }
}

/// Whether a script came from SCRIPT LOAD, and the number of its last use. The lowest goes first.
type Rank = (bool, u64);

#[derive(Default)]
pub struct Cache {
    scripts: HashMap<Digest, (Arc<Script>, Rank)>,
    by_rank: BTreeMap<Rank, Digest>,
    uses: u64,
    bytes: usize,
}

impl Cache {
    /// The name can be in any case.
    pub fn get(&mut self, name: &[u8]) -> Option<Arc<Script>> {
        let digest = Digest::try_from(name)
            .ok()?
            .map(|it| it.to_ascii_lowercase());
        self.touch(digest, false)
    }

    fn touch(&mut self, digest: Digest, loads: bool) -> Option<Arc<Script>> {
        let (script, rank) = self.scripts.get_mut(&digest)?;
        if rank.1 != self.uses || loads {
            self.uses += 1;
            self.by_rank.remove(rank);
            *rank = (rank.0 || loads, self.uses);
            self.by_rank.insert(*rank, digest);
        }
        Some(script.clone())
    }

    pub fn insert(&mut self, digest: Digest, source: &[u8], loads: bool) -> Arc<Script> {
        if let Some(script) = self.touch(digest, loads) {
            return script;
        }
        while (self.scripts.len() >= MAX_SCRIPTS || self.bytes + source.len() > MAX_BYTES)
            && let Some((_, &oldest)) = self.by_rank.first_key_value()
        {
            self.remove(&oldest);
        }
        let source = source.into();
        let script = Arc::new(Script { digest, source });
        (self.uses, self.bytes) = (self.uses + 1, self.bytes + script.source.len());
        self.by_rank.insert((loads, self.uses), digest);
        self.scripts
            .insert(digest, (script.clone(), (loads, self.uses)));
        script
    }

    pub fn remove(&mut self, digest: &Digest) {
        if let Some((script, rank)) = self.scripts.remove(digest) {
            self.by_rank.remove(&rank);
            self.bytes -= script.source.len();
        }
    }

    /// How many it has, and their bytes.
    pub fn size(&self) -> (usize, usize) {
        (self.scripts.len(), self.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_script_that_was_used_longest_ago_makes_room() {
        let mut cache = Cache::default();
        let loaded = cache
            .insert(Script::digest_of(b"loaded"), b"loaded", true)
            .digest;
        let mut insert = |source: &[u8]| {
            cache
                .insert(Script::digest_of(source), source, false)
                .digest
        };
        let (kept, dropped) = (insert(b"kept"), insert(b"dropped"));
        for number in 0..MAX_SCRIPTS {
            insert(number.to_string().as_bytes());
            insert(b"kept");
        }
        assert!(cache.get(&kept.to_ascii_uppercase()).is_some() && cache.get(&dropped).is_none());
        assert!(cache.get(&loaded).is_some());
        assert_eq!(cache.size().0, MAX_SCRIPTS);
    }
}
