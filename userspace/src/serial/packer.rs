//! Writes a Modbus/ASCII message as it arrives: packed, ahead where it can, and with an early tag.
//!
//! The receiver relies on two promises, so that no wrong guess ever reaches its device:
//!
//! - All but the last [`AHEAD`] bytes are real.
//! - The first byte of the tag says that all are, and each of the next three that one more
//!   character of the LRC and CR has come. The rest waits for LF.

use super::modbus::{self, CR, Case, LF};
use super::model::Model;
use super::seal::{TAG_LEN, Writer};
use super::symbols::Mark;

/// The most bytes sent on a guess. More would gain nothing, as the tag waits for the real ones.
pub const AHEAD: usize = 2;

pub struct Packer {
    case: Case,
    /// The bytes that the receiver has.
    sent: Vec<u8>,
    /// The number of bytes that it expects before the tag.
    length: Option<usize>,
    /// The tag, and how much of it has gone.
    tag: Option<([u8; TAG_LEN], usize)>,
    /// Once packing has stopped: the characters that the receiver has.
    spelled: Option<usize>,
    hypothesis: Option<Vec<u8>>,
    pub back_aways: u64,
}

/// A message as far as it has come. The framer has found no fault in it.
pub struct Progress<'a> {
    pub text: &'a [u8],
    /// The device pauses so long that the far device must hear of each character.
    pub slow: bool,
    /// The line has nothing else to carry.
    pub idle: bool,
}

impl Packer {
    pub fn new(case: Case, writer: &mut Writer) -> Packer {
        if case == Case::Lower {
            writer.mark(Mark::Lower);
        }
        let (length, tag, spelled, hypothesis) = (None, None, None, None);
        Packer { case, sent: Vec::new(), length, tag, spelled, hypothesis, back_aways: 0 }
    }

    /// Writes what the new characters allow. Without a model nothing is guessed.
    pub fn advance(&mut self, progress: &Progress, model: Option<&Model>, writer: &mut Writer) {
        let Progress { text, slow, .. } = *progress;
        let whole = text.len() >= 2 && text[text.len() - 2] == CR;
        if self.spelled.is_none() {
            let digits = modbus::digits(text);
            let other_case = match self.case {
                Case::Upper => u8::is_ascii_lowercase,
                Case::Lower => u8::is_ascii_uppercase,
            };
            let odd_end = if whole { text.last() != Some(&LF) } else { slow };
            if !odd_end && !digits.iter().any(other_case) {
                return self.pack(progress, whole, model, writer);
            }
            self.reopen(writer);
            self.back_away(digits, digits.len() / 2, writer);
            writer.mark(Mark::Text);
        }
        writer.data(&text[self.spelled.unwrap_or(1 + 2 * self.sent.len())..]);
        self.spelled = Some(text.len());
        if whole {
            writer.data(&writer.tag(text));
        } else if slow {
            writer.settle();
        }
    }

    fn pack(&mut self, progress: &Progress, whole: bool, model: Option<&Model>, out: &mut Writer) {
        let (text, case) = (progress.text, self.case);
        let digits = modbus::digits(text);
        let real = modbus::pack(digits);
        let closed = text.len() > 1 + digits.len();
        let fits = |length: &usize| match real.get(..*length) {
            Some(bytes) => case.spell(bytes).starts_with(text),
            None => !closed,
        };
        if !self.length.as_ref().is_none_or(fits) {
            self.reopen(out);
        }
        self.back_away(digits, if closed { real.len() - 1 } else { usize::MAX }, out);

        let length = self.length.or_else(|| match closed {
            true => Some(real.len() - 1),
            false => model?.length(&real).filter(|length| *length >= self.sent.len()).filter(fits),
        });
        let might_be_lrc = digits.len().is_multiple_of(2) && modbus::lrc(&real) == 0;
        let firm = match length {
            Some(length) => real.len().min(length),
            None => real.len().saturating_sub(might_be_lrc.into()),
        };
        loop {
            let left = length.map(|length| length - self.sent.len());
            let marks = [Mark::Left0, Mark::Left1, Mark::Left2];
            if let (None, Some(&mark)) = (self.length, left.and_then(|left| marks.get(left))) {
                out.mark(mark);
                self.length = length;
            }
            let next = if self.sent.len() < firm {
                Some(real[self.sent.len()])
            } else if progress.idle && !out.has_bytes() && left != Some(0) {
                model.and_then(|model| self.guess(digits, &real, model))
            } else {
                None
            };
            let Some(byte) = next else { break };
            out.data(&[byte]);
            self.sent.push(byte);
        }

        if self.length == Some(self.sent.len()) && real.len() >= self.sent.len() {
            let early = if model.is_some() { text.len() - 2 * self.sent.len() } else { 0 };
            let allowed = if whole { TAG_LEN } else { early };
            let (tag, gone) = self.tag.get_or_insert_with(|| (out.tag(&case.spell(&self.sent)), 0));
            out.data(&tag[*gone..allowed]);
            *gone = allowed;
        }
    }

    /// The next byte of the likely message.
    fn guess(&mut self, digits: &[u8], real: &[u8], model: &Model) -> Option<u8> {
        if self.sent.len() >= real.len() + AHEAD {
            return None;
        }
        // A hypothesis only grows likelier while it holds.
        if !self.hypothesis.as_ref().is_some_and(|message| message.starts_with(real)) {
            self.hypothesis = model.predict(real).map(<[u8]>::to_vec);
        }
        let byte = *self.hypothesis.as_ref()?.strip_prefix(&self.sent[..])?.first()?;
        self.agrees(byte, self.sent.len(), digits).then_some(byte)
    }

    /// Withdraws the bytes from the first wrong one on, and those beyond `most`.
    fn back_away(&mut self, digits: &[u8], most: usize, writer: &mut Writer) {
        let right = (0..self.sent.len()).take_while(|&at| self.agrees(self.sent[at], at, digits));
        let keep = right.count().min(most);
        self.back_aways += u64::from(keep < self.sent.len());
        while keep < self.sent.len() {
            let count = AHEAD.min(self.sent.len() - keep);
            writer.mark(if count == 1 { Mark::Back1 } else { Mark::Back2 });
            self.sent.truncate(self.sent.len() - count);
        }
    }

    /// Whether the digits so far leave it possible that `byte` is at `offset`.
    fn agrees(&self, byte: u8, offset: usize, digits: &[u8]) -> bool {
        let real = digits.get(2 * offset..).unwrap_or_default();
        self.case.digits(byte).iter().zip(real).all(|(ours, theirs)| ours == theirs)
    }

    fn reopen(&mut self, writer: &mut Writer) {
        self.tag = None;
        if self.length.take().is_some() {
            writer.mark(Mark::Reopen);
        }
    }
}
