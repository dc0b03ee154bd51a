//! From the bytes of an XML file to its text.

use std::borrow::Cow;

use super::Error;
use crate::policy::text;

/// Stands for a byte of a code page that is not decoded. The reader refuses a name that has one.
pub(super) const UNKNOWN: char = '\u{1a}';
/// Windows-1252 from 0x80 to 0x9f. Elsewhere it agrees with Unicode.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";
/// Tools that declare Latin-1 write Windows-1252, which has letters where Latin-1 has controls.
const WESTERN: [&str; 5] = ["iso-8859-1", "latin1", "latin-1", "windows-1252", "cp1252"];

/// Whether a file that starts with these bytes starts with a tag, in any encoding.
pub fn looks_like_xml(start: &[u8]) -> bool {
    let is_filler =
        |byte: &u8| byte.is_ascii_whitespace() || b"\0\xef\xbb\xbf\xfe\xff".contains(byte);
    start.iter().find(|byte| !is_filler(byte)) == Some(&b'<')
}

/// Editors save a file again and leave its declaration as it was. So that is believed only when
/// the bytes are not Unicode.
pub(super) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    text::decode(bytes).or_else(|error| match declared(bytes) {
        Some(name) if WESTERN.iter().any(|known| name.eq_ignore_ascii_case(known)) => {
            let upper: Vec<char> = WINDOWS_1252.chars().collect();
            let character = |&byte: &u8| match byte {
                0x80..=0x9f => upper[usize::from(byte - 0x80)],
                _ => char::from(byte),
            };
            Ok(bytes.iter().map(character).collect())
        }
        // Descriptions are what such a file spells in its own script, and those are not read. No
        // byte of a character in GBK, Shift JIS and their like looks like markup.
        Some(name) if !name.to_ascii_lowercase().starts_with("utf") => {
            let character = |&byte: &u8| if byte.is_ascii() { byte.into() } else { UNKNOWN };
            Ok(bytes.iter().map(character).collect())
        }
        _ => Err(Error {
            line: error.line,
            problem: format!("{}; {}", error.problem(), error.fix()),
        }),
    })
}

fn declared(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    rest.split(['"', '\'']).nth(1)
}
