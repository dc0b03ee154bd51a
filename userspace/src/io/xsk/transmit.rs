//! The transmitting half of a queue.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr::null;
use std::sync::Arc;

use baywall_common::{Cause, Reason};

use super::ring::Ring;
use super::{BUFFER, TRANSMIT_BUFFERS, Umem};

pub struct Transmitter {
    umem: Arc<Umem>,
    socket: OwnedFd,
    frames: Ring<libc::xdp_desc>,
    completions: Ring<u64>,
    is_zero_copy: bool,
    buffers: Buffers,
    is_unpublished: bool,
    is_down: bool,
    /// Frames that were queued, and that the port then refused.
    lost: u64,
}

struct Buffers {
    free: Vec<u64>,
    is_lent: [bool; TRANSMIT_BUFFERS as usize],
}

impl Transmitter {
    pub(super) fn new(
        umem: Arc<Umem>,
        socket: OwnedFd,
        frames: Ring<libc::xdp_desc>,
        completions: Ring<u64>,
        is_zero_copy: bool,
    ) -> Transmitter {
        let free = (0..u64::from(TRANSMIT_BUFFERS)).map(|buffer| buffer * BUFFER as u64).collect();
        let buffers = Buffers { free, is_lent: [false; _] };
        Transmitter {
            umem,
            socket,
            frames,
            completions,
            is_zero_copy,
            buffers,
            is_unpublished: false,
            is_down: false,
            lost: 0,
        }
    }

    /// Queues the frame that `write` makes, until [`Transmitter::flush`].
    pub fn send(
        &mut self,
        write: impl FnOnce(&mut [u8]) -> Result<usize, Cause>,
    ) -> Result<(), Cause> {
        if self.is_down || self.buffers.free.is_empty() {
            self.kick();
        }
        let address =
            *self.buffers.free.last().filter(|_| !self.is_down).ok_or(Reason::TxFailed)?;
        let start = self.umem.at(address, BUFFER).ok_or(Reason::TxFailed)?;
        // SAFETY: a free buffer is ours alone.
        let length = write(unsafe { std::slice::from_raw_parts_mut(start, BUFFER) })?;
        self.buffers.free.pop();
        self.buffers.is_lent[address as usize / BUFFER] = true;
        self.frames.push(libc::xdp_desc { addr: address, len: length as u32, options: 0 });
        self.is_unpublished = true;
        Ok(())
    }

    /// Hands the queued frames to the driver. False if some must wait: call it again soon.
    pub fn flush(&mut self) -> bool {
        if self.is_unpublished || (!self.is_down && self.frames.waiting() > 0) {
            self.kick();
            return self.is_down || self.frames.waiting() == 0;
        }
        true
    }

    /// The frames that the port has refused since the last call.
    pub fn take_lost(&mut self) -> u64 {
        std::mem::take(&mut self.lost)
    }

    pub(super) fn free(&mut self) -> u32 {
        self.reclaim();
        self.buffers.free.len() as u32
    }

    fn kick(&mut self) {
        self.frames.publish();
        self.is_unpublished = false;
        // In copy mode a call sends 32 frames at most, and stops at one that the port drops.
        for _ in 0..=self.frames.waiting() {
            if !self.is_down && !self.frames.needs_wakeup() {
                break;
            }
            let before = self.frames.waiting();
            // SAFETY: the call is given no memory.
            let result =
                unsafe { libc::send(self.socket.as_raw_fd(), null(), 0, libc::MSG_DONTWAIT) };
            let error = if result < 0 { io::Error::last_os_error().raw_os_error() } else { None };
            self.is_down = matches!(error, Some(libc::ENETDOWN | libc::ENXIO));
            let was_dropped = error == Some(libc::EBUSY) && !self.is_zero_copy;
            self.lost += u64::from(was_dropped);
            if self.is_down {
                self.withdraw();
            }
            if self.is_zero_copy || !(was_dropped || (1..before).contains(&self.frames.waiting())) {
                break;
            }
        }
        self.reclaim();
    }

    /// A trip must not wait in the ring for a port to come up. The kernel skips an entry of no
    /// length, and in copy mode it reads the ring only during our own calls.
    fn withdraw(&mut self) {
        if !self.is_zero_copy {
            self.frames.amend(|frame| {
                if frame.len > 0 {
                    self.lost += 1;
                    self.buffers.take_back(frame.addr);
                }
                libc::xdp_desc { addr: u64::MAX, len: 0, options: 0 }
            });
        }
    }

    fn reclaim(&mut self) {
        self.completions.consume(TRANSMIT_BUFFERS, |address| self.buffers.take_back(address));
    }
}

impl Buffers {
    fn take_back(&mut self, address: u64) {
        if self.is_lent.get_mut(address as usize / BUFFER).is_some_and(std::mem::take) {
            self.free.push(address);
        }
    }
}
