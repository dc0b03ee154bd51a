//! Network namespaces, by the names that `ip netns` gives them.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use super::{ethtool, sys};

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

/// Makes a veth of this thread's namespace behave like a wire to an XDP program on its other end.
pub fn make_wire_like(veth: &str) -> io::Result<()> {
    // Without GRO this end has no NAPI, and frames that XDP redirects to it vanish.
    ethtool::set_features(veth, &["rx-gro".into()], true)?;
    // Offloaded, checksums stay unfinished and VLAN tags travel beside the frame.
    let mut offloads = ethtool::active_features(veth)?;
    offloads.retain(|name| name.starts_with("tx-checksum-") || name.starts_with("tx-vlan-"));
    ethtool::set_features(veth, &offloads, false)
}
