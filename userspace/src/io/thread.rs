//! Waking threads, and placing them on the CPUs.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::sys;

/// Wakes a thread that sleeps in [`sys::poll`].
pub struct Bell {
    event: File,
    is_rung: AtomicBool,
}

impl Bell {
    pub fn new() -> io::Result<Bell> {
        // SAFETY: the call takes no pointer.
        let fd = sys::check("eventfd", unsafe {
            libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK)
        })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Bell { event: unsafe { File::from_raw_fd(fd) }, is_rung: AtomicBool::new(false) })
    }

    /// It can fail only if it has been rung already.
    pub fn ring(&self) {
        self.is_rung.store(true, Release);
        (&self.event).write_all(&1u64.to_ne_bytes()).ok();
    }

    /// Whether it has been rung since the last call. This takes no system call.
    pub fn was_rung(&self) -> bool {
        self.is_rung.load(Relaxed) && self.is_rung.swap(false, Acquire)
    }

    pub fn silence(&self) {
        (&self.event).read_exact(&mut [0; 8]).ok();
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}

/// A set of CPUs, as the kernel takes it: a bit for each.
pub struct Cpus([libc::c_ulong; Cpus::MOST / Cpus::WORD]);

impl Cpus {
    /// The largest `CONFIG_NR_CPUS`.
    const MOST: usize = 8192;
    const WORD: usize = libc::c_ulong::BITS as usize;

    /// Empty if no machine has such a CPU.
    pub fn only(cpu: u16) -> Cpus {
        let mut cpus = Cpus([0; _]);
        if let Some(word) = cpus.0.get_mut(usize::from(cpu) / Cpus::WORD) {
            *word = 1 << (usize::from(cpu) % Cpus::WORD);
        }
        cpus
    }

    /// Those on which this thread may run.
    pub fn allowed() -> io::Result<Cpus> {
        let mut cpus = Cpus([0; _]);
        // SAFETY: the kernel writes at most as many bytes as the set has.
        let result =
            unsafe { libc::sched_getaffinity(0, size_of::<Cpus>(), cpus.0.as_mut_ptr().cast()) };
        sys::check("sched_getaffinity", result).map(|_| cpus)
    }

    pub fn contains(&self, cpu: u16) -> bool {
        let word = self.0.get(usize::from(cpu) / Cpus::WORD);
        word.is_some_and(|word| word >> (usize::from(cpu) % Cpus::WORD) & 1 != 0)
    }

    /// Keeps this thread on these CPUs.
    pub fn confine(&self) -> io::Result<()> {
        // SAFETY: the kernel reads as many bytes as the set has.
        let result =
            unsafe { libc::sched_setaffinity(0, size_of::<Cpus>(), self.0.as_ptr().cast()) };
        sys::check("sched_setaffinity", result).map(drop)
    }
}

/// Gives this thread the greatest weight among ordinary ones.
pub fn prefer() -> io::Result<()> {
    // SAFETY: the call takes no pointer. On Linux it applies to this thread alone.
    sys::check("setpriority", unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -20) }).map(drop)
}

/// Puts this thread under `SCHED_FIFO` at this priority, or with `None` makes it ordinary again.
pub fn set_realtime(priority: Option<u8>) -> io::Result<()> {
    let policy = if priority.is_some() { libc::SCHED_FIFO } else { libc::SCHED_OTHER };
    let parameters = libc::sched_param { sched_priority: priority.unwrap_or(0).into() };
    // SAFETY: the kernel only reads `parameters`.
    sys::check("sched_setscheduler", unsafe { libc::sched_setscheduler(0, policy, &parameters) })
        .map(drop)
}
