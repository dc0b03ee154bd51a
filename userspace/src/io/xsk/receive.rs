//! The receiving half of a queue.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::null_mut;
use std::sync::Arc;

use baywall_common::tables::Lane;

use super::ring::Ring;
use super::{BUFFER, Umem};
use crate::io::sys;

pub struct Receiver {
    pub(super) umem: Arc<Umem>,
    /// By lane.
    pub(super) sockets: Vec<(OwnedFd, Ring<libc::xdp_desc>)>,
    pub(super) fill: Ring<u64>,
    pub(super) buffers: u32,
}

impl Receiver {
    pub fn socket(&self, lane: Lane) -> BorrowedFd<'_> {
        self.sockets[lane as usize].0.as_fd()
    }

    pub fn has_frames(&self, lane: Lane) -> bool {
        self.sockets[lane as usize].1.waiting() > 0
    }

    /// Hands up to `most` frames to `take`, as the XDP program left them.
    pub fn receive(&mut self, lane: Lane, most: u32, mut take: impl FnMut(&[u8])) -> u32 {
        let count = self.sockets[lane as usize].1.consume(most, |frame| {
            if let Some(start) = self.umem.at(frame.addr, frame.len as usize) {
                // SAFETY: the buffer is ours until it is back in the fill ring.
                take(unsafe { std::slice::from_raw_parts(start, frame.len as usize) });
            }
            self.fill.push(frame.addr & !(BUFFER as u64 - 1));
        });
        if count > 0 {
            self.fill.publish();
        }
        count
    }

    /// A zero-copy driver that ran out of buffers waits to be told of new ones.
    pub fn wake_driver(&self) {
        if self.fill.needs_wakeup() {
            // SAFETY: the call is given no memory. If it fails, the flag stays and it is made again.
            unsafe { libc::recv(self.sockets[0].0.as_raw_fd(), null_mut(), 0, libc::MSG_DONTWAIT) };
        }
    }

    /// The frames that the kernel has had to drop for want of room.
    pub fn dropped(&self, lane: Lane) -> u64 {
        // SAFETY: the structure holds only integers.
        let counts = unsafe {
            sys::get_option::<libc::xdp_statistics>(
                self.socket(lane),
                libc::SOL_XDP,
                libc::XDP_STATISTICS,
            )
        };
        counts.map_or(0, |counts| counts.rx_dropped + counts.rx_ring_full)
    }

    pub(super) fn free(&self) -> u32 {
        self.fill.waiting()
    }
}
