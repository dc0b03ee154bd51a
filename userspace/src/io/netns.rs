//! Network namespaces, by the names that `ip netns` gives them.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use super::sys;

const FOLDER: &str = "/run/netns";

// From linux/ethtool.h.
const ETHTOOL_STXCSUM: u32 = 0x17;
const ETHTOOL_GFLAGS: u32 = 0x25;
const ETHTOOL_SFLAGS: u32 = 0x26;
const ETHTOOL_SGRO: u32 = 0x2c;
const ETH_FLAG_TXVLAN: u32 = 1 << 7;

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
    let socket = sys::socket("AF_INET", libc::AF_INET, libc::SOCK_DGRAM, 0)?;
    // Without GRO this end has no NAPI, and frames that XDP redirects to it vanish.
    ethtool(&socket, veth, ETHTOOL_SGRO, 1)?;
    // Offloaded, checksums stay unfinished and VLAN tags travel beside the frame.
    ethtool(&socket, veth, ETHTOOL_STXCSUM, 0)?;
    let flags = ethtool(&socket, veth, ETHTOOL_GFLAGS, 0)?;
    ethtool(&socket, veth, ETHTOOL_SFLAGS, flags & !ETH_FLAG_TXVLAN).map(drop)
}

/// Only for the commands above, whose argument is a `struct ethtool_value`.
fn ethtool(socket: &OwnedFd, interface: &str, command: u32, data: u32) -> io::Result<u32> {
    let mut value = [command, data];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() },
    };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    // SAFETY: the name ends in NUL, and the kernel touches only the two words of `value`.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    sys::check(&format!("ethtool command {command:#x} on {interface}"), result)?;
    Ok(value[1])
}
