//! Signals and wake-ups, for the commands that run no async runtime.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};

use super::sys;

static STOPPING: AtomicBool = AtomicBool::new(false);

/// From now on SIGINT, SIGTERM and SIGHUP do not end the process, but make [`stopping`] true.
pub fn catch_stop() -> io::Result<()> {
    extern "C" fn note(_: libc::c_int) {
        STOPPING.store(true, Ordering::Relaxed);
    }
    // SAFETY: all zeros is a valid action, with an empty mask.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    action.sa_sigaction = note as extern "C" fn(libc::c_int) as libc::sighandler_t;
    action.sa_flags = libc::SA_RESTART;
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: the handler only stores to an atomic, which is async-signal-safe.
        sys::check("sigaction", unsafe { libc::sigaction(signal, &action, std::ptr::null_mut()) })?;
    }
    Ok(())
}

pub fn stopping() -> bool {
    STOPPING.load(Ordering::Relaxed)
}

/// Sends a signal to a child, unless it has ended.
pub fn send(child: &mut Child, signal: libc::c_int) -> io::Result<()> {
    if child.try_wait()?.is_none() {
        // SAFETY: the call takes no pointer. The child is not reaped, so the id is still its own.
        sys::check("kill", unsafe { libc::kill(child.id() as libc::pid_t, signal) })?;
    }
    Ok(())
}

/// Has the kernel send the child SIGTERM when the spawning thread ends, even by SIGKILL.
pub fn end_with_parent(command: &mut Command) -> &mut Command {
    let request = || {
        // SAFETY: this request takes no pointer.
        match unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGTERM as libc::c_ulong) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    };
    // SAFETY: between fork and exec, `request` makes one system call and allocates nothing.
    unsafe { command.pre_exec(request) }
}

/// Stops the kernel from stretching this thread's sleeps by 50 µs to save wake-ups.
pub fn wake_on_time() {
    // SAFETY: this request takes no pointer. If it fails, sleeps are only less exact.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };
}
