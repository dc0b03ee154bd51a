//! Finds the messages in what a device sends.

use baywall_common::Nanos;

use super::modbus::{self, CR, CRC_LEN, RESET, Role};
use super::{Reason, Settings};
use crate::policy::SerialProtocol;
use crate::wire::dnp3::link::{self, Damage, Frame};

/// The end of what [`Framer::current`] showed.
pub enum Cut {
    /// A message with a right checksum.
    Whole(Vec<u8>),
    /// A run of bad bytes has a reason only at its start.
    Broken(Option<Reason>),
}

pub struct Framer {
    settings: Settings,
    bytes: Vec<u8>,
    heard: Nanos,
    /// The device has paused for long in this message.
    slow: bool,
    /// Bad bytes have been reported, and no message or lull has come since.
    lost: bool,
    /// Offsets of RTU bytes that followed a silence. Behind a USB adapter a silence may be an
    /// illusion, so it ends a frame only once the CRC shows that it did.
    silences: Vec<usize>,
    /// What the device last sent.
    role: Option<Role>,
}

impl Framer {
    pub fn new(settings: Settings) -> Framer {
        let (bytes, silences) = (Vec::new(), Vec::new());
        Framer { settings, bytes, heard: 0, slow: false, lost: false, silences, role: None }
    }

    /// The start of the message that is arriving.
    pub fn current(&self) -> &[u8] {
        if self.lost { &[] } else { &self.bytes }
    }

    pub fn is_slow(&self) -> bool {
        self.slow
    }

    /// When the last byte came.
    pub fn heard(&self) -> Nanos {
        self.heard
    }

    /// For RTU, call [`Framer::expire`] first if [`Framer::ends_before`] this byte.
    pub fn push(&mut self, byte: u8, now: Nanos, cuts: &mut Vec<Cut>) {
        let gap = now.saturating_sub(std::mem::replace(&mut self.heard, now));
        let lull = gap > self.settings.lull();
        self.lost &= !lull;
        self.slow = !self.bytes.is_empty() && (self.slow || lull);
        match self.settings.protocol {
            SerialProtocol::ModbusAscii => self.push_ascii(byte, cuts),
            SerialProtocol::ModbusRtu => self.push_rtu(byte, gap, cuts),
            SerialProtocol::Dnp3 => {
                self.bytes.push(byte);
                self.scan_dnp3(cuts);
            }
        }
    }

    /// Whether an RTU frame that might have gone on turns out not to.
    pub fn ends_before(&self, byte: u8, now: Nanos) -> bool {
        let Some(bytes) = self.sound_rtu() else { return false };
        // Only a zero keeps a right CRC right.
        now > self.heard + self.settings.pause()
            || byte != 0 && modbus::has_its_length(&self.bytes) && !self.role_wants_more(bytes)
    }

    /// When to call [`Framer::expire`].
    pub fn deadline(&self) -> Nanos {
        match self.sound_rtu() {
            _ if self.bytes.is_empty() => Nanos::MAX,
            Some(_) => self.heard + self.settings.pause(),
            None => self.heard + self.settings.patience(),
        }
    }

    /// No more of the current message will come.
    pub fn expire(&mut self, cuts: &mut Vec<Cut>) {
        if self.settings.protocol != SerialProtocol::ModbusRtu {
            return self.discard(self.bytes.len(), Reason::Unfinished, cuts);
        }
        let mut starts = [0].iter().chain(&self.silences).copied();
        match starts.find(|&start| modbus::without_crc(&self.bytes[start..]).is_some()) {
            Some(start) => self.take_rtu(start, cuts),
            None => self.discard(self.bytes.len(), Reason::BadChecksum, cuts),
        }
    }

    fn push_ascii(&mut self, character: u8, cuts: &mut Vec<Cut>) {
        let length = self.bytes.len();
        if character == RESET {
            if length > 0 {
                self.discard(length, Reason::Unfinished, cuts);
            }
            (self.lost, self.slow) = (false, false);
        } else if self.bytes.last() == Some(&CR) {
            // Diagnostics subfunction 3 can replace LF with any character.
            self.bytes.push(character);
            return self.take(cuts);
        } else if character == CR && length % 2 == 1 && length > 2 * (modbus::MIN_BYTES + 1) {
            if modbus::lrc(&modbus::pack(&self.bytes[1..])) != 0 {
                return self.discard(length, Reason::BadChecksum, cuts);
            }
        } else if !character.is_ascii_hexdigit() || !(1..modbus::MAX_TEXT - 2).contains(&length) {
            return self.discard(length, Reason::Malformed, cuts);
        }
        self.bytes.push(character);
    }

    fn push_rtu(&mut self, byte: u8, gap: Nanos, cuts: &mut Vec<Cut>) {
        if gap > self.settings.pause() && !self.bytes.is_empty() {
            self.silences.push(self.bytes.len());
        }
        if self.bytes.len() == modbus::MAX_BYTES + CRC_LEN {
            let next = self.silences.first().copied().unwrap_or(self.bytes.len());
            self.discard(next, Reason::Malformed, cuts);
        }
        self.bytes.push(byte);
        let mut starts = [0].iter().chain(&self.silences).copied();
        if let Some(start) = starts.find(|&start| self.is_surely_whole(&self.bytes[start..])) {
            self.take_rtu(start, cuts);
        }
    }

    /// Whether an RTU frame needs no silence to show that it has ended.
    fn is_surely_whole(&self, frame: &[u8]) -> bool {
        if !modbus::has_its_length(frame) {
            return false;
        }
        // One frame in 256 has a CRC that ends in zero, and so is right a byte early too.
        modbus::without_crc(frame).is_some_and(|bytes| {
            !self.role_wants_more(bytes)
                && Role::BOTH.iter().all(|role| role.length(frame) != Some(bytes.len() + 1))
        })
    }

    fn role_wants_more(&self, bytes: &[u8]) -> bool {
        self.role.is_some_and(|role| role.length(bytes).is_none_or(|length| length > bytes.len()))
    }

    /// The bytes of the current RTU frame, if it could end here.
    fn sound_rtu(&self) -> Option<&[u8]> {
        let is_rtu = self.settings.protocol == SerialProtocol::ModbusRtu;
        is_rtu.then(|| modbus::without_crc(&self.bytes)).flatten()
    }

    fn take_rtu(&mut self, start: usize, cuts: &mut Vec<Cut>) {
        if start > 0 {
            self.discard(start, Reason::BadChecksum, cuts);
        }
        self.role = self.sound_rtu().and_then(Role::of).or(self.role);
        self.take(cuts);
    }

    fn scan_dnp3(&mut self, cuts: &mut Vec<Cut>) {
        loop {
            match Frame::parse(&self.bytes).map(|frame| frame.map(|frame| frame.bytes.len())) {
                Ok(Some(length)) => {
                    self.lost = false;
                    cuts.push(Cut::Whole(self.bytes.drain(..length).collect()));
                }
                Ok(None) => return self.lost &= self.bytes.len() < link::HEADER_LEN,
                // The successor of a cut frame begins in its first wrong block.
                Err(Damage::BlockCrc(at)) => self.discard(at, Reason::BadChecksum, cuts),
                Err(Damage::HeaderCrc) => self.discard(1, Reason::BadChecksum, cuts),
                Err(Damage::NoStart | Damage::Length) => self.discard(1, Reason::Malformed, cuts),
            }
        }
    }

    fn take(&mut self, cuts: &mut Vec<Cut>) {
        self.silences.clear();
        self.lost = false;
        cuts.push(Cut::Whole(std::mem::take(&mut self.bytes)));
    }

    fn discard(&mut self, count: usize, reason: Reason, cuts: &mut Vec<Cut>) {
        self.bytes.drain(..count);
        self.silences.retain(|&start| start > count);
        self.silences.iter_mut().for_each(|start| *start -= count);
        cuts.push(Cut::Broken((!self.lost).then_some(reason)));
        self.lost = true;
    }
}
