//! The named region that holds the store when local processes are to read it.
//!
//! The instance keeps an exclusive lock on the region for as long as it lives, which tells a name
//! in use from one that a crash left behind.
#![allow(unsafe_code)]

use std::{
    fs::File,
    io,
    os::unix::fs::{FileExt, MetadataExt, fchown},
};

use memmap2::MmapMut;
use redistinto_proto::{Code, Error, key::quoted};
use redistinto_store::{MAPPING_MAGIC, region_name};
use rustix::{
    fs::{FallocateFlags, FlockOperation, Mode, fallocate, fchmod, flock},
    io::Errno,
    shm,
};

/// A name that this process has claimed. Dropping it removes the region.
pub(super) struct Region {
    /// With the leading slash that the system wants.
    name: String,
    group: Option<u32>,
    file: File,
}

fn failed<E: Into<io::Error>>(action: &str, name: &str) -> impl Fn(E) -> Error {
    let context = format!("cannot {action} the shared memory {}", &name[1..]);
    move |cause| Code::DiskError.error(format!("{context}: {}", cause.into()))
}

fn in_use(name: &str, user: &str) -> Error {
    Code::Busy.error(format!(
        "the shared memory {} is in use by {user}; choose another --shared-memory name",
        &name[1..]
    ))
}

impl Region {
    /// Takes the name, with an empty region, replacing what a crashed instance left.
    pub(super) fn claim(name: &str, group: Option<&str>) -> Result<Self, Error> {
        let name = region_name(name).map_err(|invalid| Code::Syntax.error(invalid.to_string()))?;
        let group = group.map(group_id).transpose()?;
        match shm::open(&name, shm::OFlags::RDONLY, Mode::empty()) {
            Ok(left) => remove_abandoned(&name, &left.into())?,
            Err(Errno::NOENT) => {}
            Err(cause) => return Err(failed("open", &name)(cause)),
        }
        Ok(Self {
            file: create(&name, group)?,
            name,
            group,
        })
    }

    /// Maps a zeroed region of `size` bytes. Readers of an earlier one see it as restarted.
    pub(super) fn map(&mut self, size: usize) -> Result<MmapMut, Error> {
        if self
            .file
            .metadata()
            .map_err(failed("look at", &self.name))?
            .len()
            > 0
        {
            self.unlink();
            self.file = create(&self.name, self.group)?;
        }
        // Every page is reserved now, because running out later would kill the process with SIGBUS.
        let reserved = rustix::io::retry_on_intr(|| {
            fallocate(&self.file, FallocateFlags::empty(), 0, size as u64)
        });
        reserved.map_err(|cause| {
            Code::NoSpace.error(format!(
                "cannot reserve {} MiB for the shared memory {}: {}; enlarge /dev/shm (in a container, \
                 with --shm-size), or lower --entries or --max-memory",
                size.div_ceil(1 << 20),
                &self.name[1..],
                io::Error::from(cause),
            ))
        })?;
        // SAFETY: this process has just created the region, only its owner can open it for writing,
        // and other instances leave a locked region alone.
        unsafe { MmapMut::map_mut(&self.file) }.map_err(failed("map", &self.name))
    }

    /// Leaves the name alone if someone removed the region and another now has it.
    fn unlink(&self) {
        let inode = |file: &File| file.metadata().map(|found| found.ino()).ok();
        let named = shm::open(&self.name, shm::OFlags::RDONLY, Mode::empty());
        if named.is_ok_and(|named| inode(&named.into()) == inode(&self.file)) {
            let _ = shm::unlink(&self.name);
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        self.unlink();
    }
}

fn group_id(group: &str) -> Result<u32, Error> {
    let named = nix::unistd::Group::from_name(group)
        .ok()
        .flatten()
        .map(|group| group.gid.as_raw());
    named.or_else(|| group.parse().ok()).ok_or_else(|| {
        Code::Syntax.error(format!(
            "--shared-memory-group: there is no group {}",
            quoted(group.as_bytes())
        ))
    })
}

fn remove_abandoned(name: &str, left: &File) -> Result<(), Error> {
    // A reader takes a shared lock for a moment, to see if the instance lives. One that was stopped
    // just then must not keep the name.
    let locked = flock(left, FlockOperation::NonBlockingLockExclusive);
    match locked.or_else(|_| flock(left, FlockOperation::NonBlockingLockShared)) {
        Ok(()) => {}
        Err(Errno::WOULDBLOCK) => return Err(in_use(name, "another instance")),
        Err(cause) => return Err(failed("lock", name)(cause)),
    }
    let mut magic = [0; MAPPING_MAGIC.len()];
    left.read_at(&mut magic, 0).map_err(failed("read", name))?;
    if magic != MAPPING_MAGIC && magic != [0; MAPPING_MAGIC.len()] {
        return Err(in_use(name, "something that is not a store"));
    }
    shm::unlink(name).map_err(failed("replace", name))
}

fn create(name: &str, group: Option<u32>) -> Result<File, Error> {
    let private = Mode::RUSR | Mode::WUSR;
    let file = match shm::open(
        name,
        shm::OFlags::RDWR | shm::OFlags::CREATE | shm::OFlags::EXCL,
        private,
    ) {
        Ok(file) => File::from(file),
        Err(Errno::EXIST) => return Err(in_use(name, "another instance")),
        Err(cause) => return Err(failed("create", name)(cause)),
    };
    flock(&file, FlockOperation::NonBlockingLockExclusive).map_err(|cause| match cause {
        Errno::WOULDBLOCK => in_use(name, "another instance"),
        _ => failed("lock", name)(cause),
    })?;
    if group.is_some()
        && let Err(cause) =
            fchown(&file, None, group).and_then(|()| Ok(fchmod(&file, private | Mode::RGRP)?))
    {
        let _ = shm::unlink(name);
        return Err(failed("give the group access to", name)(cause));
    }
    Ok(file)
}
