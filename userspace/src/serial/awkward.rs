//! Chooses the Modbus RTU frames that are held whole until they are verified.
//!
//! By chance, a genuine frame can have a right CRC too early. If the guard then has to keep the
//! rest back, the gap loses the frame at the device. Holding it whole costs only time. The guard
//! judges every byte either way, so a wrong choice here lets no forgery through.

use std::collections::VecDeque;

use super::guard::Guard;
use super::modbus::{CRC_LEN, Role};

const MOST_BEGINNINGS: usize = 32;
/// A beginning's patience grows by this factor each time it comes again.
const GROWTH: u32 = 4;
const MOST_PATIENCE: u32 = 256;
/// The guard may keep back the last byte of a frame, and the one in reserve, and leave no gap.
const HARMLESS: usize = 2;
/// A run of zeros that is this long may well outlast what the receiver can see ahead.
const LONG_RUN: usize = 6;

/// The beginnings that have split a genuine frame, the latest first.
#[derive(Default)]
pub struct Awkward(VecDeque<Beginning>);

struct Beginning {
    /// Up to the byte at which the guard could not leave the device.
    bytes: Vec<u8>,
    /// How many frames are held for it after each time it comes. Only their first bytes are known
    /// by then, so they may be others, and most beginnings never come again.
    patience: u32,
    holds_left: u32,
}

impl Awkward {
    /// Whether to hold the frame that starts with `known`. None of it has gone to the device.
    pub fn should_hold(&mut self, known: &[u8], guard: &mut Guard) -> bool {
        let mut hold = is_plainly_awkward(known, guard);
        for Beginning { bytes, holds_left, .. } in &mut self.0 {
            let is_alike = bytes.iter().zip(known).all(|(a, b)| a == b);
            // A CRC that ran from an earlier message depends on the lengths of those since.
            if *holds_left > 0 && is_alike && guard.rehearse(bytes).count < bytes.len() {
                *holds_left -= 1;
                hold = true;
            }
        }
        hold
    }

    /// A genuine frame was held.
    pub fn confirm(&mut self, frame: &[u8]) {
        if let Some(beginning) = self.0.iter().find(|known| frame.starts_with(&known.bytes)) {
            self.remember(beginning.bytes.clone());
        }
    }

    pub fn remember(&mut self, bytes: Vec<u8>) {
        let place = self.0.iter().position(|known| known.bytes == bytes);
        let earlier = place.and_then(|place| self.0.remove(place));
        let patience = earlier.map_or(1, |earlier| MOST_PATIENCE.min(GROWTH * earlier.patience));
        self.0.truncate(MOST_BEGINNINGS - 1);
        self.0.push_front(Beginning { bytes, patience, holds_left: patience });
    }
}

/// Whether the bytes in sight already show that the guard would leave a gap.
fn is_plainly_awkward(known: &[u8], guard: &mut Guard) -> bool {
    let admitted = guard.rehearse(known);
    if !admitted.stopped {
        return known.len() - admitted.count > LONG_RUN;
    }
    // The guard stops at the true end too, and only the function code tells the two apart.
    let ends = Role::BOTH.iter().filter_map(|role| Some(role.length(known)? + CRC_LEN));
    let next_end = ends.filter(|&end| end > admitted.count).min();
    next_end.is_some_and(|end| end - admitted.count > HARMLESS)
}
