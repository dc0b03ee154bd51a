//! The memory that an AF_XDP socket shares with the kernel: its buffers and its rings.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::null_mut;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub struct Mapping {
    pub start: *mut u8,
    pub size: usize,
}

/// One end of a single-producer, single-consumer ring. The kernel has the other.
pub struct Ring<T> {
    mapping: Mapping,
    offsets: libc::xdp_ring_offset,
    /// A power of two.
    capacity: u32,
    /// Our own index: the producer's or the consumer's. It runs ahead of the shared one.
    position: u32,
    entry: PhantomData<T>,
}

// SAFETY: a mapping is tied to no thread.
unsafe impl Send for Mapping {}

impl Mapping {
    pub fn anonymous(size: usize) -> io::Result<Mapping> {
        Mapping::new(size, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)
    }

    fn new(size: usize, flags: i32, fd: i32, offset: libc::off_t) -> io::Result<Mapping> {
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, flags | libc::MAP_POPULATE);
        // SAFETY: a new mapping, at an address of the kernel's choice, disturbs no other memory.
        let start = unsafe { libc::mmap(null_mut(), size, access, flags, fd, offset) };
        crate::io::sys::check("mmap", if start == libc::MAP_FAILED { -1 } else { 0 })?;
        Ok(Mapping { start: start.cast(), size })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and every borrow of it has ended.
        unsafe { libc::munmap(self.start.cast(), self.size) };
    }
}

impl<T: Copy> Ring<T> {
    /// Maps a ring that the socket has been given with this capacity.
    pub fn map(
        socket: BorrowedFd<'_>,
        page: libc::off_t,
        offsets: libc::xdp_ring_offset,
        capacity: u32,
    ) -> io::Result<Ring<T>> {
        let size = offsets.desc as usize + capacity as usize * size_of::<T>();
        let mapping = Mapping::new(size, libc::MAP_SHARED, socket.as_raw_fd(), page)?;
        Ok(Ring { mapping, offsets, capacity, position: 0, entry: PhantomData })
    }

    /// The entries that the producer has published and the consumer has not released.
    pub fn waiting(&self) -> u32 {
        let consumed = self.word(self.offsets.consumer).load(Acquire);
        self.word(self.offsets.producer).load(Acquire).wrapping_sub(consumed)
    }

    pub fn needs_wakeup(&self) -> bool {
        self.word(self.offsets.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// As the consumer: takes up to `most` entries.
    pub fn consume(&mut self, most: u32, mut take: impl FnMut(T)) -> u32 {
        let count = self.waiting().min(most);
        if count > 0 {
            for _ in 0..count {
                // SAFETY: the slot is within the ring, and the kernel published it.
                take(unsafe { self.slot(self.position).read() });
                self.position = self.position.wrapping_add(1);
            }
            self.word(self.offsets.consumer).store(self.position, Release);
        }
        count
    }

    /// As the producer. A ring has room for every buffer that can be put in it.
    pub fn push(&mut self, entry: T) {
        // SAFETY: the slot is within the ring.
        unsafe { self.slot(self.position).write(entry) };
        self.position = self.position.wrapping_add(1);
    }

    pub fn publish(&mut self) {
        self.word(self.offsets.producer).store(self.position, Release);
    }

    /// As the producer: changes the entries that the kernel has not taken. It must not be reading.
    pub fn amend(&mut self, mut change: impl FnMut(T) -> T) {
        for back in 1..=self.waiting() {
            let slot = self.slot(self.position.wrapping_sub(back));
            // SAFETY: the slot is within the ring, and we wrote it.
            unsafe { slot.write(change(slot.read())) };
        }
    }

    fn slot(&self, index: u32) -> *mut T {
        let entries = self.mapping.start.wrapping_add(self.offsets.desc as usize).cast::<T>();
        entries.wrapping_add((index & (self.capacity - 1)) as usize)
    }

    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset, of an aligned word that it too uses atomically.
        unsafe { AtomicU32::from_ptr(self.mapping.start.add(offset as usize).cast()) }
    }
}
