//! A flood in the background of a measurement.

use std::iter::repeat_n;
use std::sync::atomic::{AtomicBool, Ordering};

use baywall_common::{MILLISECOND, Nanos, SECOND};

use crate::io::packet::{BATCH, PacketSocket};
use crate::io::sys;

/// One frame, repeated. It ends with the measured frames, or after `duration` if that is sooner.
pub struct Storm {
    pub frame: Vec<u8>,
    /// Frames a second, at most.
    pub rate: u64,
    pub duration: Nanos,
}

impl Storm {
    /// Returns how many frames the port took.
    pub(super) fn blow(&self, socket: &PacketSocket, over: &AtomicBool) -> u64 {
        let start = sys::now();
        let mut sent = 0;
        loop {
            let elapsed = sys::now() - start;
            if elapsed >= self.duration || over.load(Ordering::Relaxed) {
                return sent;
            }
            let due = (u128::from(elapsed) * u128::from(self.rate) / u128::from(SECOND)) as u64;
            let batch = repeat_n(self.frame.as_slice(), BATCH);
            match (due >= sent + BATCH as u64).then(|| socket.send_batch(batch)) {
                Some(Ok(count)) => sent += count as u64,
                _ => sys::poll(&mut [], MILLISECOND / 10),
            }
        }
    }
}
