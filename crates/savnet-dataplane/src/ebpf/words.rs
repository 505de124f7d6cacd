//! An array map that is mapped into the daemon's memory.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering};

use aya::maps::MapData;
use memmap2::{MmapOptions, MmapRaw};

use super::errors::kernel_error;

/// The map as 64-bit words, which packets read while we write them.
#[derive(Debug)]
pub(super) struct Words(MmapRaw);

impl Words {
    pub(super) fn map(map: &MapData) -> io::Result<Self> {
        let info = map.info().map_err(kernel_error)?;
        let len = info.max_entries() as usize * info.value_size() as usize;
        MmapOptions::new().len(len).map_raw(&map.fd().as_fd()).map(Self)
    }

    #[expect(unsafe_code)]
    fn all(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned to a page, lives as long as `self`, and is only accessed
        // through this slice. Any bits are a valid `AtomicU64`, and others may change those.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) }
    }

    pub(super) fn len(&self) -> usize {
        self.all().len()
    }

    /// Returns 0 past the end.
    pub(super) fn get(&self, index: usize) -> u64 {
        self.all().get(index).map_or(0, |word| word.load(Ordering::Acquire))
    }

    /// A packet that sees this store also sees all earlier ones.
    pub(super) fn set(&self, index: usize, value: u64) {
        self.all()[index].store(value, Ordering::Release);
    }
}
