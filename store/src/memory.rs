//! Typed arrays over mapped memory, whose pages cost nothing until they are touched.
//! All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

use std::{
    io,
    marker::PhantomData,
    ops::{Deref, DerefMut, Range},
    slice,
    sync::{Arc, atomic::AtomicU32},
};

use memmap2::{MmapMut, MmapOptions, MmapRaw, UncheckedAdvice::DontNeed};

/// A type that can be laid over mapped memory.
///
/// # Safety
///
/// Every bit pattern must be a valid value, and the type must own nothing.
pub(crate) unsafe trait Plain: Send + Sync {}

// SAFETY: an integer.
unsafe impl Plain for u8 {}
// SAFETY: an integer.
unsafe impl Plain for u32 {}
// SAFETY: an integer.
unsafe impl Plain for u64 {}
// SAFETY: has the representation of an integer.
unsafe impl Plain for AtomicU32 {}
// SAFETY: an array adds no constraint to its items.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

/// A type that may change while it is shared.
///
/// # Safety
///
/// It must consist of atomics only.
pub(crate) unsafe trait Atomic: Plain {}

// SAFETY: an atomic.
unsafe impl Atomic for AtomicU32 {}

/// Where an array of `T` lies in a mapping.
pub(crate) struct Section<T> {
    offset: usize,
    len: usize,
    item: PhantomData<T>,
}

impl<T> Section<T> {
    /// Keeps sections on cache lines of their own, and suits every item type.
    const ALIGNMENT: usize = 128;

    /// Appends `len` items to a mapping that has `size` bytes so far.
    pub(crate) fn append(size: &mut usize, len: usize) -> Self {
        let section = Self {
            offset: size.next_multiple_of(Self::ALIGNMENT),
            len,
            item: PhantomData,
        };
        *size = section.end();
        section
    }

    fn end(&self) -> usize {
        self.offset
            .saturating_add(self.len.saturating_mul(size_of::<T>()))
    }

    /// The address of the first item, if the section lies within `mapping` and is aligned.
    fn locate(&self, mapping: &MmapRaw) -> Option<*mut T> {
        let start = mapping.as_mut_ptr().wrapping_add(self.offset).cast::<T>();
        (self.end() <= mapping.len() && start.is_aligned()).then_some(start)
    }
}

/// Reserves zeroed address space without committing memory to it.
pub(crate) fn anonymous(bytes: usize) -> io::Result<MmapMut> {
    MmapOptions::new()
        .len(bytes.max(1))
        .no_reserve_swap()
        .map_anon()
}

/// Cuts a writable mapping into columns that do not overlap.
pub(crate) struct Cutter {
    mapping: Arc<MmapRaw>,
    taken: usize,
}

impl Cutter {
    pub(crate) fn new(mapping: MmapMut) -> Self {
        Self {
            mapping: Arc::new(mapping.into()),
            taken: 0,
        }
    }

    /// Sections must be cut in the order in which they lie.
    pub(crate) fn cut<T: Plain>(&mut self, section: &Section<T>) -> io::Result<Column<T>> {
        assert!(section.offset >= self.taken, "columns must not overlap");
        self.taken = section.end();
        let start = section
            .locate(&self.mapping)
            .ok_or_else(|| io::Error::other("the mapping is too small for the store"))?;
        Ok(Column {
            start,
            len: section.len,
            mapping: Arc::clone(&self.mapping),
        })
    }
}

/// An array in mapped memory, of which this is the only writer.
pub(crate) struct Column<T> {
    start: *mut T,
    len: usize,
    mapping: Arc<MmapRaw>,
}

// SAFETY: a column owns its items as a `Box<[T]>` does, and `Plain` items are `Send`.
unsafe impl<T: Plain> Send for Column<T> {}
// SAFETY: a shared column hands out shared references only, and `Plain` items are `Sync`.
unsafe impl<T: Plain> Sync for Column<T> {}

impl<T: Plain> Column<T> {
    /// `len` zeroed items in a private mapping of their own.
    pub(crate) fn zeroed(len: usize) -> io::Result<Self> {
        let mut size = 0;
        let section = Section::append(&mut size, len);
        Cutter::new(anonymous(size)?).cut(&section)
    }

    /// Gives the whole pages within `items` back to the system, so that what they held is lost.
    /// The mapping must be private. Gives the bytes of the column that now read as zeros.
    pub(crate) fn release(&mut self, items: Range<usize>) -> Range<usize> {
        /// A multiple of every page size.
        const PAGE: usize = 64 << 10;
        let column = self.start as usize;
        let bytes = self[items].as_ptr_range();
        let (start, end) = (
            (bytes.start as usize).next_multiple_of(PAGE),
            bytes.end as usize / PAGE * PAGE,
        );
        if !cfg!(target_os = "linux") || start >= end {
            return 0..0;
        }
        let offset = start - self.mapping.as_ptr() as usize;
        // SAFETY: the pages lie within this column, which `&mut self` keeps from being borrowed,
        // and zeros are a valid `T`.
        let released =
            unsafe { (self.mapping).unchecked_advise_range(DontNeed, offset, end - start) };
        released.map_or(0..0, |()| start - column..end - column)
    }

    /// Sets `items` to zeros. If the mapping `is_private`, that frees their pages.
    pub(crate) fn zero(&mut self, items: Range<usize>, is_private: bool) {
        let released = if is_private {
            self.release(items.clone())
        } else {
            0..0
        };
        let (first, last) = (
            released.start.div_ceil(size_of::<T>()),
            released.end / size_of::<T>(),
        );
        let kept = match first < last {
            true => [items.start..first, last..items.end],
            false => [items, 0..0],
        };
        for items in kept {
            let items = &mut self[items];
            // SAFETY: the items are borrowed mutably, and zeros are a valid `T`.
            unsafe { items.as_mut_ptr().write_bytes(0, items.len()) }
        }
    }

    /// Asks the processor to start loading an item. Any index is allowed.
    #[inline]
    pub(crate) fn prefetch(&self, index: usize) {
        prefetch(self.start.wrapping_add(index));
    }
}

/// An offset in each of the first cache lines of so many bytes. The processor fetches the rest by
/// itself.
#[inline]
pub(crate) fn first_lines(length: usize) -> [usize; 3] {
    let last = length.clamp(1, 129) - 1;
    [0, last / 2, last]
}

/// Asks the processor to start loading what is at any address, and does not wait for it.
#[inline]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that never faults, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

impl<T: Plain> Deref for Column<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `Cutter::cut` checked bounds and alignment, the mapping lives as long as `self`,
        // any bits are a valid `T`, and no other column covers these bytes.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

impl<T: Plain> DerefMut for Column<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`. The mapping is writable, and `&mut self` excludes other borrows.
        unsafe { slice::from_raw_parts_mut(self.start, self.len) }
    }
}

/// An array in memory that another process may be changing. Items are only ever copied out, and a
/// copy means nothing until the sequence counter that guards it has been checked.
pub(crate) struct View<T> {
    start: *const T,
    len: usize,
    _mapping: Arc<MmapRaw>,
}

// SAFETY: a view only reads, and keeps its mapping alive.
unsafe impl<T: Plain> Send for View<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Plain> Sync for View<T> {}

impl<T: Plain> View<T> {
    /// `None` unless the section lies within the mapping.
    pub(crate) fn new(mapping: &Arc<MmapRaw>, section: &Section<T>) -> Option<Self> {
        Some(Self {
            start: section.locate(mapping)?,
            len: section.len,
            _mapping: Arc::clone(mapping),
        })
    }

    #[inline]
    fn address(&self, index: usize) -> Option<*const T> {
        (index < self.len).then(|| self.start.wrapping_add(index))
    }

    /// As [`Column::prefetch`].
    #[inline]
    pub(crate) fn prefetch(&self, index: usize) {
        prefetch(self.start.wrapping_add(index));
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> Option<T>
    where
        T: Copy,
    {
        // SAFETY: the address is aligned and in the live mapping, and any bits are a valid `T`.
        // The read is volatile so that what the caller checks is what it goes on to use.
        self.address(index)
            .map(|item| unsafe { item.read_volatile() })
    }
}

impl<T: Atomic> View<T> {
    /// The mapping is read-only, so only relaxed loads may be made.
    #[inline]
    pub(crate) fn atomic(&self, index: usize) -> Option<&T> {
        // SAFETY: the address is aligned and in the live mapping, and an atomic may change while shared.
        self.address(index).map(|item| unsafe { &*item })
    }
}

impl View<u8> {
    /// Whether `bytes` lie at `offset`.
    #[inline]
    pub(crate) fn has_at(&self, offset: usize, bytes: &[u8]) -> bool {
        let (words, rest) = bytes.as_chunks::<8>();
        let word_at = |index: usize| {
            // SAFETY: the bounds are checked before any call, an array of bytes needs no alignment, and
            // no reference is made.
            unsafe { (self.start.add(offset + 8 * index).cast::<[u8; 8]>()).read() }
        };
        (offset.checked_add(bytes.len())).is_some_and(|end| end <= self.len)
            && (words.iter().enumerate()).all(|(index, word)| word_at(index) == *word)
            && (rest.iter().zip(offset + 8 * words.len()..))
                .all(|(byte, at)| self.get(at) == Some(*byte))
    }

    /// Appends `len` bytes from `offset` to `out`. `None` if they are out of bounds.
    #[inline]
    pub(crate) fn append(&self, offset: usize, len: usize, out: &mut Vec<u8>) -> Option<()> {
        if offset.checked_add(len)? > self.len {
            return None;
        }
        out.reserve(len);
        // SAFETY: the source is in the live mapping, and `out` has room that the copy initialises.
        // No reference to the source is made; a concurrent write can only tear the copy.
        unsafe {
            self.start
                .add(offset)
                .copy_to_nonoverlapping(out.as_mut_ptr().add(out.len()), len);
            out.set_len(out.len() + len);
        }
        Some(())
    }
}
