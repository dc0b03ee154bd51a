//! Keeps unverified bytes from adding up to a Modbus RTU or DNP3 frame at the device.
//!
//! Holding back the last byte is not enough. A forger can put a whole frame inside a longer one,
//! stall so that the device starts afresh, leave a stump for the next genuine message to
//! complete, or add to the last one. So the guard remembers what the device was given, genuine or
//! not, and tries every place at which the device might take a frame to start.

use super::decoder::{MAX_BINARY, dnp3_length, is_dnp3_frame};
use super::modbus::{self, CRC_LEN, Role};
use crate::policy::SerialProtocol;
use crate::wire::dnp3::link;

pub struct Guard {
    protocol: SerialProtocol,
    /// The latest bytes given to the device.
    history: Vec<u8>,
    /// Whether each came after a silence.
    after_silence: Vec<bool>,
    /// Where the last message that was never verified ends.
    tainted: usize,
    /// Where the current message begins.
    current: usize,
    /// What the last genuine message was.
    role: Option<Role>,
}

/// What may go to the device of some unverified bytes.
pub struct Admitted {
    pub count: usize,
    /// No more can until the message is verified. Otherwise the rest may go with a later byte.
    pub stopped: bool,
    /// The index of the last byte after which the device could not be left.
    pub obstacle: Option<usize>,
}

impl Guard {
    pub fn new(protocol: SerialProtocol) -> Guard {
        let (history, after_silence) = (Vec::new(), Vec::new());
        Guard { protocol, history, after_silence, tainted: 0, current: 0, role: None }
    }

    /// Takes the first `due` unverified bytes, or as many as complete no frame, even if a silence
    /// follows them. Where only a silence would, it runs ahead to the next byte that is safe, so
    /// all that it takes must be written at once.
    ///
    /// It never runs on into a tag, since it stops at the right CRC that comes before one.
    pub fn admit(&mut self, bytes: &[u8], due: usize, mut after_silence: bool) -> Admitted {
        let length = self.history.len();
        let mut admitted = Admitted { count: 0, stopped: false, obstacle: None };
        for (index, &byte) in bytes.iter().enumerate() {
            if admitted.count >= due || admitted.stopped {
                break;
            }
            self.history.push(byte);
            self.after_silence.push(std::mem::take(&mut after_silence));
            if self.completes_frame(self.history.len()) {
                admitted.stopped = true;
                // This may be the true end, and what was kept back before it the real obstacle.
                if admitted.count == index {
                    admitted.obstacle = Some(index);
                }
            } else if self.silence_would_complete_frame(self.history.len()) {
                admitted.obstacle = Some(index);
            } else {
                admitted.count = index + 1;
            }
        }
        self.truncate(length + admitted.count);
        admitted
    }

    /// What [`Guard::admit`] would make of a message that began now with these bytes.
    pub fn rehearse(&mut self, bytes: &[u8]) -> Admitted {
        let length = self.history.len();
        let admitted = self.admit(bytes, bytes.len(), true);
        self.truncate(length);
        admitted
    }

    /// Takes the rest of a genuine message, unless it would complete another frame.
    pub fn admit_rest(&mut self, message: &[u8], after_silence: bool) -> bool {
        let length = self.history.len();
        self.after_silence.push(after_silence);
        self.after_silence.resize(self.current + message.len(), false);
        let completes_forgery = message[length - self.current..].iter().any(|&byte| {
            self.history.push(byte);
            self.completes_frame(self.tainted)
        }) || self.silence_would_complete_frame(self.tainted);
        if completes_forgery || self.has_sound_tail(message) {
            self.truncate(length);
            return false;
        }
        self.role = modbus::without_crc(message).and_then(Role::of).or(self.role);
        self.end_message();
        true
    }

    /// The bytes that give the current message its expected length and a wrong CRC. A device
    /// that counts bytes would otherwise take the next messages for the rest of this one.
    pub fn spoil(&mut self) -> Vec<u8> {
        let shown = self.history.len();
        while shown > self.current && self.history.len() - self.current < self.spoiled_length() {
            if !(0..=u8::MAX).any(|filler| self.admit(&[filler], 1, false).count == 1) {
                break;
            }
        }
        let filler = self.history[shown..].to_vec();
        self.abandon();
        filler
    }

    /// The current message ends here, unverified.
    pub fn abandon(&mut self) {
        if self.history.len() > self.current {
            self.tainted = self.history.len();
            self.end_message();
        }
    }

    fn spoiled_length(&self) -> usize {
        let start = &self.history[self.current..];
        if self.protocol == SerialProtocol::Dnp3 {
            return dnp3_length(start).unwrap_or(link::HEADER_LEN);
        }
        let longest = || Role::BOTH.iter().filter_map(|role| role.length(start)).max();
        let bytes = self.role.map_or_else(longest, |role| role.length(start));
        // Most requests have six bytes, and most lengths are known by then.
        bytes.unwrap_or(6).min(modbus::MAX_BYTES) + CRC_LEN
    }

    /// Whether the history ends in a frame that starts in its first `starts` bytes.
    fn completes_frame(&self, starts: usize) -> bool {
        if self.protocol == SerialProtocol::Dnp3 {
            return (self.oldest()..starts).any(|start| is_dnp3_frame(&self.history[start..]));
        }
        // A device finds a frame by the silence before it, or by its function code. Trying every
        // length at every offset would stop half of the longest genuine messages.
        self.rtu_starts(starts).any(|start| {
            let frame = &self.history[start..];
            let open_ended = start < self.tainted && Role::Request.length(frame).is_none();
            self.after_silence[start] && (start >= self.current || open_ended)
                || modbus::has_its_length(frame)
        })
    }

    /// The same, for an RTU device that overlooks some silences and so joins messages. Mere zeros
    /// after a genuine message would do, since they keep its CRC right.
    fn silence_would_complete_frame(&self, starts: usize) -> bool {
        self.protocol == SerialProtocol::ModbusRtu
            && self.rtu_starts(starts).any(|start| self.after_silence[start])
    }

    /// The offsets below `starts` from which the history has a right RTU CRC.
    fn rtu_starts(&self, starts: usize) -> impl Iterator<Item = usize> {
        let oldest = self.oldest();
        let all = modbus::frame_starts(&self.history[oldest..]).map(move |start| oldest + start);
        all.filter(move |&start| start < starts)
    }

    /// Where the longest frame that ends here would start.
    fn oldest(&self) -> usize {
        self.history.len().saturating_sub(MAX_BINARY)
    }

    /// Whether a stall has cut an RTU message where its tail happens to have a right CRC too.
    fn has_sound_tail(&self, message: &[u8]) -> bool {
        self.protocol == SerialProtocol::ModbusRtu
            && (1..message.len()).any(|at| {
                self.after_silence[self.current + at]
                    && modbus::without_crc(&message[at..]).is_some()
            })
    }

    fn truncate(&mut self, length: usize) {
        self.history.truncate(length);
        self.after_silence.truncate(length);
    }

    fn end_message(&mut self) {
        let forget = self.oldest();
        self.history.drain(..forget);
        self.after_silence.drain(..forget);
        self.tainted = self.tainted.saturating_sub(forget);
        self.current = self.history.len();
    }
}
