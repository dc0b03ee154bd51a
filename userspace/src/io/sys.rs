//! Small safe wrappers around system calls. An error names the call that failed.

use std::ffi::CString;
use std::io;
use std::mem::{MaybeUninit, size_of};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use baywall_common::{Nanos, SECOND};
use libc::c_int;

/// Turns a negative return value into `errno`, with the call's name in front.
pub fn check<T: PartialOrd + Default>(call: &str, result: T) -> io::Result<T> {
    if result < T::default() {
        let error = io::Error::last_os_error();
        return Err(io::Error::new(error.kind(), format!("{call}: {error}")));
    }
    Ok(result)
}

/// `CLOCK_MONOTONIC`, the clock of `bpf_ktime_get_ns`.
pub fn now() -> Nanos {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a valid place for the result. With this clock the call cannot fail.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    time.tv_sec as Nanos * SECOND + time.tv_nsec as Nanos
}

pub fn socket(name: &str, domain: c_int, kind: c_int, protocol: c_int) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    let fd = unsafe { libc::socket(domain, kind | libc::SOCK_CLOEXEC, protocol) };
    let fd = check(&format!("socket({name})"), fd)?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Binds to `address`, which is one of libc's `sockaddr_*` types.
pub fn bind<T>(fd: BorrowedFd<'_>, address: &T) -> io::Result<()> {
    let (pointer, size) = (std::ptr::from_ref(address).cast(), size_of::<T>() as u32);
    // SAFETY: the kernel reads at most `size` bytes, all within `address`.
    check("bind", unsafe { libc::bind(fd.as_raw_fd(), pointer, size) }).map(drop)
}

pub fn set_option<T>(fd: BorrowedFd<'_>, level: c_int, option: c_int, value: &T) -> io::Result<()> {
    let (pointer, size) = (std::ptr::from_ref(value).cast(), size_of::<T>() as u32);
    // SAFETY: the kernel reads at most `size` bytes, all within `value`.
    let result = unsafe { libc::setsockopt(fd.as_raw_fd(), level, option, pointer, size) };
    check(&format!("setsockopt({level}, {option})"), result).map(drop)
}

/// Reads a socket option.
///
/// # Safety
/// Every bit pattern must be a valid `T`.
pub unsafe fn get_option<T>(fd: BorrowedFd<'_>, level: c_int, option: c_int) -> io::Result<T> {
    let mut value = MaybeUninit::<T>::zeroed();
    let mut size = size_of::<T>() as u32;
    // SAFETY: the kernel writes at most `size` bytes, all within `value`.
    let result = unsafe {
        libc::getsockopt(fd.as_raw_fd(), level, option, value.as_mut_ptr().cast(), &mut size)
    };
    check("getsockopt", result)?;
    // SAFETY: `value` was zeroed, and the caller vouches for every bit pattern.
    Ok(unsafe { value.assume_init() })
}

/// The index of an interface in this thread's network namespace.
pub fn interface_index(name: &str) -> io::Result<u32> {
    let missing =
        || io::Error::new(io::ErrorKind::NotFound, format!("no interface is named {name:?}"));
    let c_name = CString::new(name).map_err(|_| missing())?;
    // SAFETY: `c_name` is a NUL-terminated string that outlives the call.
    match unsafe { libc::if_nametoindex(c_name.as_ptr()) } {
        0 => Err(missing()),
        index => Ok(index),
    }
}

/// Sleeps until one of `fds` has an event, a signal comes, or `timeout` has passed.
pub fn poll(fds: &mut [libc::pollfd], timeout: Nanos) {
    let timeout =
        libc::timespec { tv_sec: (timeout / SECOND) as _, tv_nsec: (timeout % SECOND) as _ };
    // SAFETY: the pointer and length describe `fds`, and a null signal mask is allowed.
    // A failure is an early wake-up, which every caller handles.
    unsafe { libc::ppoll(fds.as_mut_ptr(), fds.len() as _, &timeout, std::ptr::null()) };
}

/// An entry for [`poll`] that waits for input.
pub fn readable(fd: BorrowedFd<'_>) -> libc::pollfd {
    libc::pollfd { fd: fd.as_raw_fd(), events: libc::POLLIN, revents: 0 }
}

/// The frames that a packet socket has had no room for, since the last call.
pub fn packets_dropped(socket: BorrowedFd<'_>) -> u64 {
    // SAFETY: the structure holds only integers.
    let counts = unsafe {
        get_option::<libc::tpacket_stats>(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS)
    };
    counts.map_or(0, |counts| counts.tp_drops.into())
}
