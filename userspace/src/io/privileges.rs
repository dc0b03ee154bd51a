//! Capabilities, users and groups. See capabilities(7). A thread's capabilities are its own.

use std::ffi::CString;
use std::io;

use super::sys;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capability {
    DacReadSearch = 2,
    NetAdmin = 12,
    NetRaw = 13,
    SysAdmin = 21,
    SysNice = 23,
    Perfmon = 38,
    Bpf = 39,
}

/// `_LINUX_CAPABILITY_VERSION_3`, and this thread.
const HEADER: [u32; 2] = [0x2008_0522, 0];

#[derive(Clone, Copy)]
struct Sets {
    effective: u64,
    permitted: u64,
}

/// The names of those that attaching to ports needs, and that this thread lacks.
pub fn missing() -> io::Result<Vec<&'static str>> {
    let effective = get()?.effective;
    let needed: [(&str, &[Capability]); 4] = [
        ("CAP_NET_ADMIN", &[Capability::NetAdmin]),
        ("CAP_NET_RAW", &[Capability::NetRaw]),
        ("CAP_BPF", &[Capability::Bpf, Capability::SysAdmin]),
        ("CAP_PERFMON", &[Capability::Perfmon, Capability::SysAdmin]),
    ];
    Ok(needed
        .iter()
        .filter(|(_, any_of)| effective & mask(any_of) == 0)
        .map(|(name, _)| *name)
        .collect())
}

pub fn has(capability: Capability) -> io::Result<bool> {
    Ok(get()?.effective & mask(&[capability]) != 0)
}

/// Runs `work` with no capability in effect.
pub fn without_any<T>(work: impl FnOnce() -> T) -> io::Result<T> {
    let sets = get()?;
    set(Sets { effective: 0, ..sets })?;
    let result = work();
    set(sets).map(|()| result)
}

/// Gives up all the others for good, also for any program that this thread might start.
pub fn keep_only(kept: &[Capability]) -> io::Result<()> {
    // SAFETY: this request takes no pointer.
    sys::check("prctl", unsafe { libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) })?;
    let kept = get()?.permitted & mask(kept);
    set(Sets { effective: kept, permitted: kept })
}

/// Runs `work` on a thread with no capability, so that the threads that it starts have none.
pub fn confined<T: Send>(work: impl FnOnce() -> T + Send) -> io::Result<T> {
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| keep_only(&[]).map(|()| work()));
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Keeps the process's memory, and the keys in it, out of core dumps.
pub fn forbid_dumps() -> io::Result<()> {
    // SAFETY: this request takes no pointer.
    sys::check("prctl", unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0, 0, 0, 0) }).map(drop)
}

pub fn user_id() -> u32 {
    // SAFETY: the call takes no argument and cannot fail.
    unsafe { libc::geteuid() }
}

pub fn group_id(name: &str) -> Option<u32> {
    let name = CString::new(name).ok()?;
    let mut strings = vec![0; 1 << 20];
    // SAFETY: a `group` holds integers and pointers, for which zero is valid.
    let mut group: libc::group = unsafe { std::mem::zeroed() };
    let mut found = std::ptr::null_mut();
    // SAFETY: the call writes only to `group`, `strings` and `found`, within their sizes.
    unsafe {
        libc::getgrnam_r(name.as_ptr(), &mut group, strings.as_mut_ptr(), strings.len(), &mut found)
    };
    (!found.is_null()).then_some(group.gr_gid)
}

fn mask(capabilities: &[Capability]) -> u64 {
    capabilities.iter().map(|&capability| 1 << capability as u32).sum()
}

fn get() -> io::Result<Sets> {
    // The low halves, then the high halves, of the effective, permitted and inheritable sets.
    let (mut header, mut words) = (HEADER, [0u32; 6]);
    // SAFETY: version 3 writes six words.
    sys::check("capget", unsafe { libc::syscall(libc::SYS_capget, &mut header, &mut words) })?;
    let set = |at: usize| u64::from(words[at + 3]) << 32 | u64::from(words[at]);
    Ok(Sets { effective: set(0), permitted: set(1) })
}

fn set(Sets { effective, permitted }: Sets) -> io::Result<()> {
    let mut header = HEADER;
    let words =
        [effective, permitted, 0, effective >> 32, permitted >> 32, 0].map(|half| half as u32);
    // SAFETY: version 3 reads six words.
    sys::check("capset", unsafe { libc::syscall(libc::SYS_capset, &mut header, &words) }).map(drop)
}
