//! The line's alphabet: any byte, and marks that no data can imitate.
//!
//! A mark is [`ESCAPE`] and a code. Data is stuffed only where it holds such a pair, so that
//! framing adds next to no delay and a receiver can find its place after any damage.

pub const ESCAPE: u8 = 0xc7;
/// After [`ESCAPE`]: that byte was data.
const STUFF: u8 = 0xa0;
const FIRST_START: u8 = 0xa1;
const FIRST_MARK: u8 = FIRST_START + HINTS as u8;

/// A start mark holds the frame's counter modulo this.
pub const HINTS: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Symbol {
    Data(u8),
    Start { hint: u8 },
    Mark(Mark),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// Starts a handshake message.
    Keys,
    /// Ends that, or comes between a frame's tag and its counter.
    End,
    /// The frame will get no tag.
    Abort,
    /// The tag follows after 0, 1 or 2 more bytes. The LRC, CR and LF are implied.
    Left0,
    Left1,
    Left2,
    /// The last 1 or 2 bytes were wrong guesses.
    Back1,
    Back2,
    /// Withdraws the announced length, and any part of the tag.
    Reopen,
    /// The rest of the message comes a character to a byte.
    Text,
    /// Packed digits are in lower case.
    Lower,
}

const MARKS: [Mark; 11] = {
    use Mark::*;
    [Keys, End, Abort, Left0, Left1, Left2, Back1, Back2, Reopen, Text, Lower]
};

#[derive(Default)]
pub struct Stuffer {
    after_escape: bool,
}

#[derive(Default)]
pub struct Unstuffer {
    after_escape: bool,
}

impl Mark {
    pub fn bytes(self) -> [u8; 2] {
        [ESCAPE, FIRST_MARK + self as u8]
    }
}

impl Stuffer {
    pub fn write(&mut self, symbol: Symbol, out: &mut Vec<u8>) {
        match symbol {
            Symbol::Data(byte) => {
                if is_code(byte) {
                    self.settle(out);
                }
                out.push(byte);
            }
            Symbol::Start { hint } => out.extend([ESCAPE, FIRST_START + hint]),
            Symbol::Mark(mark) => out.extend(mark.bytes()),
        }
        self.after_escape = symbol == Symbol::Data(ESCAPE);
    }

    /// Lets the receiver read the last byte without waiting for the next.
    pub fn settle(&mut self, out: &mut Vec<u8>) {
        if std::mem::take(&mut self.after_escape) {
            out.push(STUFF);
        }
    }
}

impl Unstuffer {
    pub fn read(&mut self, byte: u8) -> impl Iterator<Item = Symbol> + use<> {
        let escaped = std::mem::replace(&mut self.after_escape, byte == ESCAPE);
        let symbols = if escaped && is_code(byte) {
            let symbol = match byte {
                STUFF => Symbol::Data(ESCAPE),
                ..FIRST_MARK => Symbol::Start { hint: byte - FIRST_START },
                _ => Symbol::Mark(MARKS[usize::from(byte - FIRST_MARK)]),
            };
            [Some(symbol), None]
        } else {
            [
                escaped.then_some(Symbol::Data(ESCAPE)),
                (byte != ESCAPE).then_some(Symbol::Data(byte)),
            ]
        };
        symbols.into_iter().flatten()
    }
}

fn is_code(byte: u8) -> bool {
    (STUFF..FIRST_MARK + MARKS.len() as u8).contains(&byte)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_symbols_come_back_and_only_a_false_mark_is_stuffed() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut symbols: Vec<Symbol> = (0..5000)
            .map(|_| match rng.u8(..8) {
                0 => Symbol::Mark(MARKS[rng.usize(..MARKS.len())]),
                1 => Symbol::Start { hint: rng.u8(..HINTS as u8) },
                2..5 => Symbol::Data(ESCAPE),
                _ => Symbol::Data(rng.u8(0x9e..0xb8)),
            })
            .collect();
        symbols.push(Symbol::Mark(Mark::End));
        let stuffed = |symbols: &[Symbol]| {
            let (mut stuffer, mut bytes) = (Stuffer::default(), Vec::new());
            symbols.iter().for_each(|&symbol| stuffer.write(symbol, &mut bytes));
            bytes
        };
        let mut unstuffer = Unstuffer::default();
        let read: Vec<_> = stuffed(&symbols).into_iter().flat_map(|b| unstuffer.read(b)).collect();
        assert_eq!(read, symbols);
        assert_eq!(stuffed(&[0xc7, 0x01, 0xc7, 0xa1].map(Symbol::Data)), b"\xc7\x01\xc7\xa0\xa1");
    }
}
