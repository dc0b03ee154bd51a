//! Tells systemd that the appliance is up and alive. See sd_notify(3).

use std::env;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// Does nothing unless a service manager is listening.
pub struct Notifier(Option<(UnixDatagram, SocketAddr)>);

impl Notifier {
    pub fn new() -> Notifier {
        let open = || {
            let name = env::var_os("NOTIFY_SOCKET")?;
            let address = match name.as_bytes() {
                [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
                _ => SocketAddr::from_pathname(&name),
            };
            let socket = UnixDatagram::unbound().ok()?;
            socket.set_nonblocking(true).ok()?;
            Some((socket, address.ok()?))
        };
        Notifier(open())
    }

    pub fn say(&self, state: &str) {
        if let Some((socket, address)) = &self.0 {
            socket.send_to_addr(state.as_bytes(), address).ok();
        }
    }
}
