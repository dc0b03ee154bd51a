//! Text from outside: reading a file however an editor saved it, and showing any text safely.

use std::borrow::Cow;
use std::fmt;

/// Decodes UTF-8, or UTF-16 of either byte order, with or without a byte-order mark, and drops the
/// mark. A legacy code page is refused, because nothing in the file says which one it is.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err(Error { line: 1, kind: Kind::Utf32 });
    }
    match utf16_order(bytes) {
        Some(unit) => utf16(bytes, unit).map(Cow::Owned),
        None => utf8(bytes).map(Cow::Borrowed),
    }
}

/// Escapes each character that [`is_hidden`].
pub fn printable(text: &str) -> String {
    let escape = |c: char| if is_hidden(c) { c.escape_default().collect() } else { c.to_string() };
    text.chars().map(escape).collect()
}

/// Whether it ends a line, steers a terminal, reorders text or does not show.
pub fn is_hidden(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(character, '\u{2060}'..='\u{2069}' | MARK)
}

/// Why a file is not text that can be read. It prints the line, the problem and the fix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    pub line: usize,
    kind: Kind,
}

impl Error {
    pub fn problem(&self) -> String {
        match self.kind {
            Kind::CodePage(byte) => format!(
                "byte {byte:#04x} is not UTF-8; the file may be in a code page such as Windows-1252"
            ),
            Kind::BrokenUtf16 => "the UTF-16 text is damaged or cut short".into(),
            Kind::Utf32 => "the file is in UTF-32".into(),
            Kind::Binary => "this is not a text file: it holds NUL bytes".into(),
        }
    }

    pub fn fix(&self) -> &'static str {
        match self.kind {
            Kind::Binary => "check that this is the right file",
            _ => "save the file as UTF-8",
        }
    }

    fn after(before: &[u8], kind: Kind) -> Error {
        Error { line: 1 + before.iter().filter(|&&byte| byte == b'\n').count(), kind }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "line {}: {}; {}", self.line, self.problem(), self.fix())
    }
}

impl std::error::Error for Error {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    CodePage(u8),
    BrokenUtf16,
    Utf32,
    Binary,
}

const MARK: char = '\u{feff}';

type ByteOrder = fn([u8; 2]) -> u16;

/// Without a mark, UTF-16 shows in the zero high bytes of its ASCII characters. UTF-8 text has none.
fn utf16_order(bytes: &[u8]) -> Option<ByteOrder> {
    let sample = &bytes[..bytes.len().min(4096)];
    let zeros = |first| sample.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let dominate = |high: usize, low: usize| high > 8 * low && 16 * high >= sample.len();
    match bytes {
        [0xff, 0xfe, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] => Some(u16::from_be_bytes),
        _ if dominate(zeros(1), zeros(0)) => Some(u16::from_le_bytes),
        _ if dominate(zeros(0), zeros(1)) => Some(u16::from_be_bytes),
        _ => None,
    }
}

fn utf16(bytes: &[u8], unit: ByteOrder) -> Result<String, Error> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().map(|&pair| unit(pair))) {
        match decoded {
            Ok('\0') => return Err(Error::after(text.as_bytes(), Kind::Binary)),
            Ok(MARK) if text.is_empty() => {}
            Ok(character) => text.push(character),
            Err(_) => return Err(Error::after(text.as_bytes(), Kind::BrokenUtf16)),
        }
    }
    match odd_byte {
        [] => Ok(text),
        _ => Err(Error::after(text.as_bytes(), Kind::BrokenUtf16)),
    }
}

fn utf8(bytes: &[u8]) -> Result<&str, Error> {
    if bytes.contains(&0) {
        let before = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
        return Err(Error::after(before, Kind::Binary));
    }
    match str::from_utf8(bytes) {
        Ok(text) => Ok(text.trim_start_matches(MARK)),
        Err(error) => {
            let (before, rest) = bytes.split_at(error.valid_up_to());
            Err(Error::after(before, Kind::CodePage(rest[0])))
        }
    }
}
