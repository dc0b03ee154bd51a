//! Waking threads, and placing them on the CPUs.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd};

use super::sys;

/// Wakes a thread that sleeps in [`sys::poll`].
pub struct Bell(File);

impl Bell {
    pub fn new() -> io::Result<Bell> {
        // SAFETY: the call takes no pointer.
        let fd = sys::check("eventfd", unsafe {
            libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK)
        })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Bell(unsafe { File::from_raw_fd(fd) }))
    }

    /// It can fail only if it has been rung already.
    pub fn ring(&self) {
        (&self.0).write_all(&1u64.to_ne_bytes()).ok();
    }

    pub fn silence(&self) {
        (&self.0).read_exact(&mut [0; 8]).ok();
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Keeps this thread on one CPU.
pub fn pin(cpu: u16) -> io::Result<()> {
    let mut set = vec![0 as libc::c_ulong; usize::from(cpu) / libc::c_ulong::BITS as usize + 1];
    set[usize::from(cpu) / libc::c_ulong::BITS as usize] =
        1 << (u32::from(cpu) % libc::c_ulong::BITS);
    // SAFETY: the kernel reads as many bytes as `set` has.
    let result = unsafe { libc::sched_setaffinity(0, size_of_val(&set[..]), set.as_ptr().cast()) };
    sys::check("sched_setaffinity", result).map(drop)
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
