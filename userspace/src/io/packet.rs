//! Packet sockets: whole Ethernet frames, in and out of one interface. See packet(7).

mod mark;
mod ring;

use std::io::{self, ErrorKind};
use std::mem::{size_of, zeroed};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use libc::SOL_PACKET;

pub use self::mark::Mark;
pub use self::ring::Ring;
use super::sys;

/// The most frames that [`PacketSocket::send_batch`] takes in one call.
pub const BATCH: usize = 32;

/// Where a VLAN tag sits in a frame: after the two addresses.
const TAG_AT: usize = 12;
const TAG_LEN: usize = 4;

/// A non-blocking packet socket. It stays in the network namespace in which it was opened.
#[derive(Debug)]
pub struct PacketSocket {
    fd: OwnedFd,
}

impl PacketSocket {
    /// Receives every incoming frame.
    pub fn open(ifindex: u32) -> io::Result<PacketSocket> {
        let socket = PacketSocket::unbound()?;
        sys::set_option(socket.as_fd(), SOL_PACKET, libc::PACKET_AUXDATA, &1)?;
        socket.bind(ifindex, libc::ETH_P_ALL as u16)?;
        Ok(socket)
    }

    /// Receives nothing, so it costs the interface's traffic nothing.
    pub fn open_send_only(ifindex: u32) -> io::Result<PacketSocket> {
        let socket = PacketSocket::unbound()?;
        socket.bind(ifindex, 0)?;
        Ok(socket)
    }

    /// Hands a frame straight to the driver, past the qdisc and any TC program.
    ///
    /// The error is the bare `errno`: `EMSGSIZE` for a frame over the MTU, and `ENOBUFS` or
    /// `EAGAIN` when the driver is full or has no link.
    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        // SAFETY: the kernel reads at most `frame.len()` bytes from `frame`.
        let sent =
            unsafe { libc::send(self.fd.as_raw_fd(), frame.as_ptr().cast(), frame.len(), 0) };
        if sent < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }

    /// Sends up to [`BATCH`] frames in one system call, and returns how many went. An error is
    /// that of [`send`](Self::send) for the first frame.
    pub fn send_batch<'a>(&self, frames: impl IntoIterator<Item = &'a [u8]>) -> io::Result<usize> {
        // SAFETY: both are C structures of integers and pointers, for which zero is valid.
        let (mut parts, mut messages): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
            unsafe { zeroed() };
        let mut count = 0;
        for ((part, message), frame) in parts.iter_mut().zip(&mut messages).zip(frames) {
            part.iov_base = frame.as_ptr().cast_mut().cast();
            part.iov_len = frame.len();
            message.msg_hdr.msg_iov = part;
            message.msg_hdr.msg_iovlen = 1;
            count += 1;
        }
        // SAFETY: the first `count` messages point at `parts`, and those at frames that outlive
        // the call and are only read.
        let sent = unsafe { libc::sendmmsg(self.fd.as_raw_fd(), messages.as_mut_ptr(), count, 0) };
        usize::try_from(sent).map_err(|_| io::Error::last_os_error())
    }

    /// Reads the next frame as it was on the wire, with its VLAN tag, and returns its length;
    /// `None` if no frame waits. A frame longer than `buffer` is cut to fit.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        #[repr(C)]
        struct Control {
            header: libc::cmsghdr,
            data: libc::tpacket_auxdata,
        }
        // SAFETY: both are C structures of integers and pointers, for which zero is valid.
        let (mut control, mut message): (Control, libc::msghdr) = unsafe { zeroed() };
        let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        message.msg_iov = &mut part;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        // SAFETY: the kernel writes within `buffer` and `control`, whose sizes `message` gives.
        let received = unsafe { libc::recvmsg(self.fd.as_raw_fd(), &mut message, 0) };
        let length = match sys::check("recvmsg", received) {
            Ok(length) => length as usize,
            // ENETDOWN is reported once when the interface goes down. The socket survives it.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NetworkDown) =>
            {
                return Ok(None);
            }
            Err(error) => return Err(error),
        };
        // PACKET_AUXDATA is the only control message enabled; without it `data` is still zero.
        let data = control.data;
        Ok(Some(match tag(data.tp_status, data.tp_vlan_tpid, data.tp_vlan_tci) {
            Some(tag) => insert_tag(buffer, length, tag),
            None => length,
        }))
    }

    /// With protocol 0 nothing is received until `bind`, so no frame of another port slips in.
    fn unbound() -> io::Result<PacketSocket> {
        let kind = libc::SOCK_RAW | libc::SOCK_NONBLOCK;
        let fd = sys::socket("AF_PACKET", libc::AF_PACKET, kind, 0)?;
        sys::set_option(fd.as_fd(), SOL_PACKET, libc::PACKET_QDISC_BYPASS, &1)?;
        sys::set_option(fd.as_fd(), SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
        Ok(PacketSocket { fd })
    }

    fn bind(&self, ifindex: u32, protocol: u16) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: protocol.to_be(),
            sll_ifindex: ifindex as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        sys::bind(self.as_fd(), &address)
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// The outer VLAN tag, which the kernel moves from a frame into its metadata. Only the status
/// tells a tag of VLAN 0 and priority 0 from no tag.
fn tag(status: u32, tpid: u16, tci: u16) -> Option<[u8; TAG_LEN]> {
    let known = status & libc::TP_STATUS_VLAN_TPID_VALID != 0;
    let tpid = if known { tpid } else { libc::ETH_P_8021Q as u16 };
    (status & libc::TP_STATUS_VLAN_VALID != 0)
        .then(|| (u32::from(tpid) << 16 | u32::from(tci)).to_be_bytes())
}

/// Puts `tag` into the frame of `length` bytes in `buffer`, and returns the new length.
fn insert_tag(buffer: &mut [u8], length: usize, tag: [u8; TAG_LEN]) -> usize {
    let tagged = (length + TAG_LEN).min(buffer.len());
    if tagged < TAG_AT + TAG_LEN {
        return length.min(TAG_AT);
    }
    buffer.copy_within(TAG_AT..tagged - TAG_LEN, TAG_AT + TAG_LEN);
    buffer[TAG_AT..][..TAG_LEN].copy_from_slice(&tag);
    tagged
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_of_all_zeros_is_still_a_tag() {
        assert_eq!(tag(0, 0, 0), None);
        assert_eq!(tag(libc::TP_STATUS_VLAN_VALID, 0, 0), Some([0x81, 0, 0, 0]));
        let both = libc::TP_STATUS_VLAN_VALID | libc::TP_STATUS_VLAN_TPID_VALID;
        assert_eq!(tag(both, 0x88a8, 0x800a), Some([0x88, 0xa8, 0x80, 0x0a]));
    }

    #[test]
    fn a_tag_goes_back_whatever_the_size_of_the_buffer() {
        let stripped: Vec<u8> = (0..20).collect();
        let whole = [&stripped[..12], &[0x81, 0, 0x80, 5], &stripped[12..]].concat();
        for size in 0..30 {
            let mut buffer = stripped.clone();
            buffer.resize(size, 0);
            let length = insert_tag(&mut buffer, size.min(20), [0x81, 0, 0x80, 5]);
            assert_eq!(buffer[..length], whole[..length]);
            assert_eq!(length, size.min(if size < 16 { 12 } else { 24 }));
        }
    }
}
