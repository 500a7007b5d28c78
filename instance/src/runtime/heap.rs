//! Keeping the allocator and the kernel from holding on to memory, under `--max-memory`.
#![allow(unsafe_code)]

use std::time::Duration;

use redistinto_proto::link::memory::MemoryBound;

const TRIM_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Heap {
    /// When free memory is next given back. Without a bound it never is.
    trim_at: Option<Duration>,
}

impl Heap {
    pub(super) fn set_bound(&mut self, bound: MemoryBound) {
        self.trim_at = bound.0.map(|_| Duration::ZERO);
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        if bound.0.is_some() {
            // Left alone, glibc keeps up to 64 MiB after one large value.
            let kept = bound.buffer(32 << 20, 32) as libc::c_int;
            // A larger buffer gets a mapping of its own, and so leaves no hole in the heap.
            let largest = bound.buffer(32 << 20, 128) as libc::c_int;
            let [on, unused]: [libc::c_ulong; 2] = [1, 0];
            // SAFETY: these calls take only numbers, and change no memory that is in use.
            unsafe {
                libc::mallopt(libc::M_MMAP_THRESHOLD, largest);
                libc::mallopt(libc::M_TRIM_THRESHOLD, kept);
                // A huge page would round each of the store's arrays up to 2 MiB.
                libc::prctl(libc::PR_SET_THP_DISABLE, on, unused, unused, unused);
            }
        }
    }

    pub(super) fn tick(&mut self, now: Duration) {
        if self.trim_at.is_some_and(|at| at <= now) {
            self.trim_at = Some(now + TRIM_INTERVAL);
            #[cfg(all(target_os = "linux", target_env = "gnu"))]
            // SAFETY: it only releases pages that the allocator has free.
            unsafe {
                libc::malloc_trim(0);
            }
        }
    }
}
