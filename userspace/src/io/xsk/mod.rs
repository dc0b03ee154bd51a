//! AF_XDP on one queue of one port. See the kernel's Documentation/networking/af_xdp.rst.
//!
//! A queue has a socket for each [`Lane`]. They share one UMEM, which has enough buffers for all
//! their rings to be full at once, so a flood in one lane takes no buffer from another.

mod receive;
mod ring;
mod transmit;

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use baywall_common::tables::Lane;
use libc::SOL_XDP;

pub use self::receive::Receiver;
use self::ring::{Mapping, Ring};
pub use self::transmit::Transmitter;
use super::netlink::Hook;
use super::sys;

const BUFFER: usize = 2048;
const TRANSMIT_BUFFERS: u32 = 512;
/// Receive buffers beyond the rings' room, for the driver to hold.
const SPARE_BUFFERS: u32 = 256;

pub struct Queue {
    pub receiver: Receiver,
    pub transmitter: Transmitter,
    pub is_zero_copy: bool,
}

/// The buffers. Those for transmitting come first.
struct Umem(Mapping);

// SAFETY: each buffer belongs to the receiver, the transmitter or the kernel, one at a time.
unsafe impl Sync for Umem {}

impl Queue {
    /// Zero-copy if the driver has it, and the program is native.
    /// `lanes` has the size of each lane's ring: a power of two.
    pub fn open(
        ifindex: u32,
        queue: u32,
        lanes: [u32; Lane::ALL.len()],
        hook: Hook,
    ) -> io::Result<Queue> {
        // The kernel frees the queue of a process that has died a moment later.
        for _ in 0..100 {
            match Queue::try_open(ifindex, queue, lanes, hook) {
                Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                    std::thread::sleep(Duration::from_millis(20))
                }
                result => return result,
            }
        }
        Queue::try_open(ifindex, queue, lanes, hook)
    }

    fn try_open(
        ifindex: u32,
        queue: u32,
        lanes: [u32; Lane::ALL.len()],
        hook: Hook,
    ) -> io::Result<Queue> {
        let receive_buffers = lanes.iter().sum::<u32>() + SPARE_BUFFERS;
        let size = (TRANSMIT_BUFFERS + receive_buffers) as usize * BUFFER;
        let umem = Arc::new(Umem(Mapping::anonymous(size)?));
        let owner = open_socket()?;
        let fd = owner.as_fd();
        let registration = libc::xdp_umem_reg_v1 {
            addr: umem.0.start as u64,
            len: size as u64,
            chunk_size: BUFFER as u32,
            headroom: 0,
        };
        sys::set_option(fd, SOL_XDP, libc::XDP_UMEM_REG, &registration).map_err(|error| {
            let hint = "its buffers are locked in memory, which needs CAP_IPC_LOCK or a higher `ulimit -l`";
            io::Error::new(error.kind(), format!("{error}; {hint}"))
        })?;
        // In copy mode frames on their way out count against this. The default holds too few.
        sys::set_option(fd, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &(2i32 << 20))?;

        // SAFETY: the structure holds only integers.
        let at: libc::xdp_mmap_offsets =
            unsafe { sys::get_option(fd, SOL_XDP, libc::XDP_MMAP_OFFSETS)? };
        let fill_page = libc::XDP_UMEM_PGOFF_FILL_RING as libc::off_t;
        let completion_page = libc::XDP_UMEM_PGOFF_COMPLETION_RING as libc::off_t;
        let mut fill = ring(
            fd,
            libc::XDP_UMEM_FILL_RING,
            fill_page,
            at.fr,
            receive_buffers.next_power_of_two(),
        )?;
        let completions =
            ring(fd, libc::XDP_UMEM_COMPLETION_RING, completion_page, at.cr, TRANSMIT_BUFFERS)?;
        // Twice the buffers, since withdrawn frames keep their places for a while.
        let transmit =
            ring(fd, libc::XDP_TX_RING, libc::XDP_PGOFF_TX_RING, at.tx, 2 * TRANSMIT_BUFFERS)?;
        for buffer in TRANSMIT_BUFFERS..TRANSMIT_BUFFERS + receive_buffers {
            fill.push(u64::from(buffer) * BUFFER as u64);
        }
        fill.publish();

        // The kernel would choose zero-copy even where the driver runs no program.
        let copy = if hook == Hook::Generic { libc::XDP_COPY } else { 0 };
        let mut sockets = Vec::new();
        for capacity in lanes {
            let (socket, flags, shared) = match sockets.is_empty() {
                true => (owner.try_clone()?, libc::XDP_USE_NEED_WAKEUP | copy, 0),
                false => (open_socket()?, libc::XDP_SHARED_UMEM, owner.as_raw_fd() as u32),
            };
            let frames =
                ring(socket.as_fd(), libc::XDP_RX_RING, libc::XDP_PGOFF_RX_RING, at.rx, capacity)?;
            let address = libc::sockaddr_xdp {
                sxdp_family: libc::AF_XDP as u16,
                sxdp_flags: flags,
                sxdp_ifindex: ifindex,
                sxdp_queue_id: queue,
                sxdp_shared_umem_fd: shared,
            };
            sys::bind(socket.as_fd(), &address)?;
            sockets.push((socket, frames));
        }
        // SAFETY: the structure holds one integer.
        let options: libc::xdp_options =
            unsafe { sys::get_option(fd, SOL_XDP, libc::XDP_OPTIONS)? };
        let is_zero_copy = options.flags & libc::XDP_OPTIONS_ZEROCOPY != 0;
        Ok(Queue {
            receiver: Receiver { umem: umem.clone(), sockets, fill, buffers: receive_buffers },
            transmitter: Transmitter::new(umem, owner, transmit, completions, is_zero_copy),
            is_zero_copy,
        })
    }
}

/// All the buffers of a queue, and those that hold no frame. A zero-copy driver keeps some of the
/// latter.
pub fn buffers(receiver: &Receiver, transmitter: &mut Transmitter) -> (u32, u32) {
    (receiver.buffers + TRANSMIT_BUFFERS, receiver.free() + transmitter.free())
}

impl Umem {
    /// A pointer to `length` bytes at `address`, if they are all within the buffers.
    fn at(&self, address: u64, length: usize) -> Option<*mut u8> {
        let address = usize::try_from(address).ok()?;
        (address.checked_add(length)? <= self.0.size).then(|| self.0.start.wrapping_add(address))
    }
}

fn open_socket() -> io::Result<OwnedFd> {
    sys::socket("AF_XDP", libc::AF_XDP, libc::SOCK_RAW, 0).map_err(|error| {
        io::Error::new(error.kind(), format!("{error}; the kernel needs CONFIG_XDP_SOCKETS"))
    })
}

fn ring<T: Copy>(
    socket: BorrowedFd<'_>,
    option: i32,
    page: libc::off_t,
    offsets: libc::xdp_ring_offset,
    capacity: u32,
) -> io::Result<Ring<T>> {
    sys::set_option(socket, SOL_XDP, option, &capacity)?;
    Ring::map(socket, page, offsets, capacity)
}
