//! Network namespaces, by the names that `ip netns` gives them.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use super::sys;

const FOLDER: &str = "/run/netns";

/// Runs `work` on a thread inside a namespace. Sockets that it opens stay in that namespace.
pub fn within<T: Send>(name: &str, work: impl FnOnce() -> T + Send) -> io::Result<T> {
    let namespace = File::open(Path::new(FOLDER).join(name)).map_err(|error| {
        let text = match error.kind() {
            io::ErrorKind::NotFound => format!("no network namespace is named {name:?}"),
            _ => format!("network namespace {name:?}: {error}"),
        };
        io::Error::new(error.kind(), text)
    })?;
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            // SAFETY: the call takes no pointer, and moves only this thread, which ends here.
            let result = unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) };
            sys::check("setns", result).map(|_| work())
        });
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
