//! A file system in memory that keeps only what was synced, and fails on demand.

mod content;
mod tree;

use std::{collections::BTreeMap, io, path::Path, sync::Arc};

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use redistinto_instance::internals::{Access, File, FileSystem, Kind, Status};
use rustix::io::Errno;

use self::{
    content::{Content, Edit},
    tree::{Inode, Tree},
};

/// What is wrong with a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fault {
    /// Nothing.
    #[default]
    None,
    /// Nothing can be created or written. Renames and removals work.
    Full,
    /// Each operation fails with this chance in a hundred. A sync that fails loses the dirty data.
    Failing(u8),
    /// No job is done. With no thread to block, it is up to the caller to start none.
    Hung,
}

/// How much a disk holds.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// In all files together.
    pub bytes: usize,
    /// Files and folders.
    pub inodes: usize,
    /// The bytes in one file.
    pub file_size: usize,
}

impl Limits {
    /// None that is ever met.
    pub const NONE: Self = Self {
        bytes: usize::MAX,
        inodes: usize::MAX,
        file_size: usize::MAX,
    };
}

struct State {
    limits: Limits,
    tree: Tree,
    rng: Rng,
    fault: Fault,
    syncs_as_a_whole: bool,
    /// Grows with each kill, which ends every earlier [`Process`].
    life: u64,
    operations_left: Option<u64>,
    /// The handle that holds each exclusive lock.
    locks: BTreeMap<Inode, u64>,
    handles: u64,
}

impl State {
    fn kill(&mut self) {
        self.life += 1;
        self.operations_left = None;
        self.locks.clear();
    }

    fn fails(&mut self) -> bool {
        matches!(self.fault, Fault::Failing(percent) if self.rng.u8(..100) < percent)
    }

    /// Whether so many more bytes and inodes fit.
    fn check_room(&self, bytes: usize, inodes: usize) -> io::Result<()> {
        let is_limited = self.limits.bytes.min(self.limits.inodes) < usize::MAX;
        let used = if is_limited {
            self.tree.usage()
        } else {
            (0, 0)
        };
        let fits = (bytes == 0 || used.0 + bytes <= self.limits.bytes)
            && (inodes == 0 || used.1 + inodes <= self.limits.inodes);
        (fits && self.fault != Fault::Full)
            .then_some(())
            .ok_or(Errno::NOSPC.into())
    }

    fn status(&self, inode: Inode) -> Status {
        let file = self.tree.files.get(&inode).map(|file| &file.visible);
        Status {
            kind: file.map_or(Kind::Folder, |_| Kind::File),
            size: file.map_or(0, |file| file.bytes.len() as u64),
            identity: (0, inode),
            modified: file.map_or(0, |file| file.modified),
        }
    }
}

/// One machine's disk. It outlives processes, and clones share it.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

impl SimDisk {
    /// An empty disk. The seed decides which operations fail, and whether it has `syncfs`.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self(Arc::new(Mutex::new(State {
            limits: Limits::NONE,
            tree: Tree::default(),
            syncs_as_a_whole: rng.bool(),
            rng,
            fault: Fault::None,
            life: 0,
            operations_left: None,
            locks: BTreeMap::new(),
            handles: 0,
        })))
    }

    /// What is wrong with it now.
    pub fn fault(&self) -> Fault {
        self.0.lock().fault
    }

    /// The fault lasts until another is set, through kills and power cuts.
    pub fn set_fault(&self, fault: Fault) {
        self.0.lock().fault = fault;
    }

    /// What it holds already may be more.
    pub fn set_limits(&self, limits: Limits) {
        self.0.lock().limits = limits;
    }

    /// The bytes and inodes that are taken.
    pub fn usage(&self) -> (usize, usize) {
        self.0.lock().tree.usage()
    }

    /// Kills the process that uses the disk. What it wrote stays, synced or not.
    pub fn kill(&self) {
        self.0.lock().kill();
    }

    /// Lets this many more operations through, and kills the process at the next. `None` disarms.
    pub fn kill_after(&self, operations: impl Into<Option<u64>>) {
        self.0.lock().operations_left = operations.into();
    }

    /// Kills the process, and drops or tears what was not synced.
    pub fn power_cut(&self, rng: &mut Rng) {
        let mut state = self.0.lock();
        state.kill();
        state.tree.power_cut(rng);
    }

    /// Kills the process, and leaves no file.
    pub fn wipe(&self) {
        let mut state = self.0.lock();
        state.kill();
        state.tree = Tree::default();
    }

    /// A file's content and modification time, whatever the fault.
    pub fn peek(&self, path: impl AsRef<Path>) -> Option<(Vec<u8>, u64)> {
        let tree = &self.0.lock().tree;
        let file = &tree.files.get(&tree.find(path.as_ref()).ok()?)?.visible;
        Some((file.bytes.clone(), file.modified))
    }

    /// The file system as a new process has it.
    pub fn process(&self) -> Process {
        Process {
            disk: self.clone(),
            life: self.0.lock().life,
        }
    }
}

/// A process's use of a disk. Once it is killed, all that it tries fails and changes nothing.
#[derive(Clone)]
pub struct Process {
    disk: SimDisk,
    life: u64,
}

impl Process {
    /// False after a kill or a power cut.
    pub fn is_alive(&self) -> bool {
        self.disk.0.lock().life == self.life
    }

    fn count_operation(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.disk.0.lock();
        if state.life == self.life {
            match &mut state.operations_left {
                Some(0) => state.kill(),
                Some(left) => *left -= 1,
                None => {}
            }
        }
        (state.life == self.life)
            .then_some(state)
            .ok_or(Errno::IO.into())
    }

    fn begin(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.count_operation()?;
        (!state.fails()).then_some(state).ok_or(Errno::IO.into())
    }
}

impl FileSystem for Process {
    fn status(&self, path: &Path) -> io::Result<Status> {
        let state = self.begin()?;
        Ok(state.status(state.tree.find(path)?))
    }

    fn list(&self, folder: &Path, kind: Kind, visit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        let state = &mut *self.begin()?;
        let folder = state.tree.as_folder(state.tree.find(folder)?)?;
        let mut names = state.tree.names_in(folder, kind == Kind::File);
        state.rng.shuffle(&mut names);
        names.iter().for_each(|name| visit(name));
        Ok(())
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        let mut state = self.begin()?;
        if state.tree.find(path).is_ok() {
            return Err(Errno::EXIST.into());
        }
        let place = state.tree.place(path)?;
        state.check_room(0, 1)?;
        state.tree.create(place, None);
        Ok(())
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let mut state = self.begin()?;
        let inode = match (state.tree.find(path), access) {
            (found, Access::Folder) => state.tree.as_folder(found?)?,
            (found, Access::Read) | (found @ Ok(_), Access::Write) => found?,
            (Ok(inode), Access::Overwrite) => {
                state.tree.file(inode)?.edit(Edit::Resize(0));
                inode
            }
            (Err(_), _) => {
                let place = state.tree.place(path)?;
                state.check_room(0, 1)?;
                state.tree.create(place, Some(Content::default()))
            }
        };
        state.handles += 1;
        Ok(Box::new(Handle {
            process: self.clone(),
            number: state.handles,
            inode,
            position: 0,
        }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let tree = &mut self.begin()?.tree;
        let (inode, from, to) = (tree.find(from)?, tree.place(from)?, tree.place(to)?);
        tree.at(&to).map(|old| tree.file(old)).transpose()?;
        tree.change(vec![(from, None), (to, Some(inode))]);
        Ok(())
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let tree = &mut self.begin()?.tree;
        let (inode, to) = (tree.find(from)?, tree.place(to)?);
        if tree.at(&to).is_some() {
            return Err(Errno::EXIST.into());
        }
        tree.change(vec![(to, Some(inode))]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let tree = &mut self.begin()?.tree;
        tree.file(tree.find(path)?)?;
        tree.change(vec![(tree.place(path)?, None)]);
        Ok(())
    }

    fn size_limit(&self) -> u64 {
        self.disk.0.lock().limits.file_size as u64
    }

    fn available(&self, _: &Path) -> Option<u64> {
        let state = self.disk.0.lock();
        let limit = Some(state.limits.bytes).filter(|it| *it < usize::MAX)?;
        Some(limit.saturating_sub(state.tree.usage().0) as u64)
    }
}

struct Handle {
    process: Process,
    number: u64,
    inode: Inode,
    position: usize,
}

impl Handle {
    fn edit(&self, edit: Edit) -> io::Result<()> {
        let mut state = self.process.begin()?;
        if let Edit::Write(offset, bytes) = &edit {
            let (end, size) = (offset + bytes.len(), state.status(self.inode).size);
            if end > state.limits.file_size {
                return Err(Errno::FBIG.into());
            }
            state.check_room(end.saturating_sub(size as usize), 0)?;
        }
        state.tree.file(self.inode)?.edit(edit);
        Ok(())
    }
}

impl File for Handle {
    fn status(&self) -> io::Result<Status> {
        Ok(self.process.begin()?.status(self.inode))
    }

    fn read(&mut self, limit: u64, out: &mut Vec<u8>) -> io::Result<usize> {
        let mut state = self.process.begin()?;
        let bytes = &state.tree.file(self.inode)?.visible.bytes;
        let rest = bytes.get(self.position..).unwrap_or_default();
        let count = limit.min(rest.len() as u64) as usize;
        out.extend(&rest[..count]);
        self.position += count;
        Ok(count)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.edit(Edit::Write(offset as usize, bytes.into()))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.edit(Edit::Resize(size as usize))
    }

    fn set_modified(&self, micros: u64) -> io::Result<()> {
        self.edit(Edit::Touch(micros))
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.process.count_operation()?;
        let fails = state.fails();
        match (state.tree.files.get_mut(&self.inode), fails) {
            (Some(file), false) => file.sync(),
            (Some(file), true) => file.fail_sync(&mut state.rng),
            (None, false) => state.tree.sync_folder(self.inode),
            (None, true) => {}
        }
        (!fails).then_some(()).ok_or(Errno::IO.into())
    }

    fn sync_file_system(&self) -> io::Result<bool> {
        let state = &mut *self.process.count_operation()?;
        if !state.syncs_as_a_whole {
            return Ok(false);
        }
        if state.fails() {
            (state.tree.files.values_mut()).for_each(|file| file.fail_sync(&mut state.rng));
            return Err(Errno::IO.into());
        }
        state.tree.sync_all();
        Ok(true)
    }

    /// A shared lock is only ever tried, to see if there is an exclusive one, so it is not kept.
    fn try_lock(&self, exclusive: bool) -> io::Result<bool> {
        let locks = &mut self.process.begin()?.locks;
        let free = locks
            .get(&self.inode)
            .is_none_or(|holder| *holder == self.number);
        if free && exclusive {
            locks.insert(self.inode, self.number);
        }
        Ok(free)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let locks = &mut self.process.disk.0.lock().locks;
        locks.retain(|_, holder| *holder != self.number);
    }
}
