//! Rebuilds a Modbus/ASCII message from what [`super::packer`] wrote.

use super::modbus::{self, CR, Case, LF, RESET};
use super::packer::AHEAD;
use super::symbols::Mark;

pub struct Unpacker {
    case: Case,
    /// The message so far. Once the tag has begun it is whole.
    text: Vec<u8>,
    /// The packed bytes in it.
    count: usize,
    length: Option<usize>,
    packed: bool,
    tag_bytes: usize,
}

impl Unpacker {
    pub fn new() -> Unpacker {
        let text = vec![RESET];
        Unpacker { case: Case::Upper, text, count: 0, length: None, packed: true, tag_bytes: 0 }
    }

    /// `None` if no sender would write this.
    pub fn data(&mut self, byte: u8) -> Option<()> {
        let ends_in_cr = |text: &[u8]| text.last() == Some(&CR);
        if self.tag_bytes > 0 || ends_in_cr(&self.text[..self.text.len() - 1]) {
            self.tag_bytes += 1;
        } else if self.length == Some(self.count) {
            let lrc = modbus::lrc(&modbus::pack(&self.text[1..]));
            self.text.extend(self.case.digits(lrc).into_iter().chain([CR, LF]));
            self.tag_bytes = 1;
        } else if self.packed {
            self.text.extend(self.case.digits(byte));
            self.count += 1;
        } else if byte.is_ascii_hexdigit() || byte == CR || ends_in_cr(&self.text) {
            self.text.push(byte);
        } else {
            return None;
        }
        (self.text.len() <= modbus::MAX_TEXT + 2 * AHEAD + 4).then_some(())
    }

    /// `None` if no sender would write this.
    pub fn mark(&mut self, mark: Mark) -> Option<()> {
        if !self.packed || self.tag_bytes > 0 && mark != Mark::Reopen {
            return None;
        }
        match mark {
            Mark::Left0 => self.length = Some(self.count),
            Mark::Left1 => self.length = Some(self.count + 1),
            Mark::Left2 => self.length = Some(self.count + 2),
            Mark::Back1 => self.count = self.count.checked_sub(1)?,
            Mark::Back2 => self.count = self.count.checked_sub(2)?,
            Mark::Reopen => (self.length, self.tag_bytes) = (None, 0),
            Mark::Text if self.length.is_none() => self.packed = false,
            Mark::Lower => self.case = Case::Lower,
            Mark::Text | Mark::Keys | Mark::End | Mark::Abort => return None,
        }
        self.text.truncate(1 + 2 * self.count);
        Some(())
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    pub fn tag_bytes(&self) -> usize {
        self.tag_bytes
    }

    /// How much of the text may go to the device unverified. It is never a guess, and never CR.
    ///
    /// The latest character that is known to be real is kept back. It leaves when a slow sender's
    /// CR comes, so that holding CR makes no gap longer than the sender's own.
    pub fn showable(&self) -> usize {
        let real = match self.tag_bytes {
            _ if !self.packed => self.text.len() - 1,
            0 => 2 * self.count.saturating_sub(AHEAD),
            tag_bytes => 2 * self.count + tag_bytes - 1,
        };
        real.min(1 + modbus::digits(&self.text).len())
    }
}
