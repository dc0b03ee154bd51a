//! The harness's system calls, and all its `unsafe`.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, ErrorKind};
use std::mem;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::time::Duration;

use libc::c_int;

/// Holds every frame of any test, so that nothing need read while a test sends.
const RECEIVE_BUFFER: c_int = 256 << 20;

/// An `AF_PACKET` socket that hears the frames arriving on one interface.
pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    /// Opens it in the calling thread's namespace.
    pub fn open(ifindex: c_int) -> io::Result<PacketSocket> {
        // Protocol 0 hears nothing until `bind` has chosen the interface.
        // SAFETY: the call takes no pointers.
        let fd = unsafe { libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0) };
        check(fd)?;
        // SAFETY: `fd` is open, and nothing else owns it.
        let socket = PacketSocket(unsafe { OwnedFd::from_raw_fd(fd) });
        socket.set(libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER)?;
        socket.set(libc::SOL_PACKET, libc::PACKET_AUXDATA, 1)?;
        socket.set(libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
        // This also makes the sender's CPU choose the queue.
        socket.set(libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, 1)?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: ifindex,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the pointer and the length describe `address`.
        check(unsafe { libc::bind(fd, (&raw const address).cast(), size_of_val(&address) as _) })?;
        Ok(socket)
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        // SAFETY: the pointer and the length describe `frame`.
        let sent = unsafe { libc::send(self.0.as_raw_fd(), frame.as_ptr().cast(), frame.len(), 0) };
        check(sent as c_int)
    }

    /// The next frame as it was on the wire, unless `timeout` passes or a signal comes first.
    pub fn receive(&self, timeout: Duration) -> io::Result<Option<Vec<u8>>> {
        let mut wanted = libc::pollfd { fd: self.0.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: the pointer is to one `pollfd`.
        let polled = check(unsafe { libc::poll(&mut wanted, 1, timeout.as_millis() as c_int) });
        match polled.and_then(|()| self.read()) {
            Ok(frame) => Ok(Some(frame)),
            Err(error) => match error.kind() {
                ErrorKind::WouldBlock | ErrorKind::Interrupted => Ok(None),
                _ => Err(error),
            },
        }
    }

    fn read(&self) -> io::Result<Vec<u8>> {
        /// The one control message that the socket has asked for.
        #[repr(C)]
        struct Control(libc::cmsghdr, libc::tpacket_auxdata);

        let mut buffer = [0u8; 1 << 16];
        let mut vector =
            libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        // SAFETY: both are C structs of integers and pointers, for which zero is valid.
        let (mut message, mut control) = unsafe { mem::zeroed::<(libc::msghdr, Control)>() };
        message.msg_iov = &mut vector;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        // SAFETY: `message` describes `buffer` and `control`, which outlive the call.
        let length = unsafe { libc::recvmsg(self.0.as_raw_fd(), &mut message, libc::MSG_DONTWAIT) };
        check(length as c_int)?;

        let mut frame = buffer[..length as usize].to_vec();
        // The kernel moves the outer VLAN tag out of the frame before any socket sees it.
        let Control(_, auxdata) = control;
        if auxdata.tp_status & libc::TP_STATUS_VLAN_VALID != 0 {
            frame = crate::frames::tagged(&frame, auxdata.tp_vlan_tpid, auxdata.tp_vlan_tci);
        }
        Ok(frame)
    }

    fn set(&self, level: c_int, option: c_int, value: c_int) -> io::Result<()> {
        let (pointer, length) = ((&raw const value).cast(), size_of::<c_int>() as _);
        // SAFETY: the pointer and the length describe `value`.
        check(unsafe { libc::setsockopt(self.0.as_raw_fd(), level, option, pointer, length) })
    }
}

/// Moves the calling thread into a network namespace.
pub fn enter(namespace: &File) -> io::Result<()> {
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) })
}

pub fn kill(pid: u32, signal: c_int) -> io::Result<()> {
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::kill(pid as libc::pid_t, signal) })
}

pub fn is_root() -> bool {
    // SAFETY: the call takes no arguments and cannot fail.
    unsafe { libc::geteuid() == 0 }
}

/// The CPUs that the calling thread may run on.
pub fn allowed_cpus() -> Vec<usize> {
    // SAFETY: an all-zero set is valid, the length is its own, and every index is inside it.
    unsafe {
        let mut set = mem::zeroed();
        check(libc::sched_getaffinity(0, size_of_val(&set), &mut set)).expect("sched_getaffinity");
        (0..libc::CPU_SETSIZE as usize).filter(|&cpu| libc::CPU_ISSET(cpu, &set)).collect()
    }
}

/// Keeps the calling thread on one CPU. A tap then sends on queue `cpu % queues`.
pub fn pin_to_cpu(cpu: usize) {
    // SAFETY: an all-zero set is valid, the length is its own, and CPU_SET checks its index.
    unsafe {
        let mut set = mem::zeroed();
        libc::CPU_SET(cpu, &mut set);
        check(libc::sched_setaffinity(0, size_of_val(&set), &set)).expect("sched_setaffinity");
    }
}

/// Stops one thread of a process, which goes on without it, until the caller's thread ends.
pub fn hold_thread(thread: libc::pid_t) {
    for request in [libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT] {
        // SAFETY: neither request reads or writes memory.
        check(unsafe { libc::ptrace(request, thread, 0, 0) } as c_int).expect("ptrace");
    }
}

fn check(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
