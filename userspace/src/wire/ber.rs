//! ASN.1 basic encoding rules (ITU-T X.690), as far as IEC 61850 uses them.
//!
//! Nothing here recurses: a constructed element's value is handed back for a new [`Cursor`].

#[cfg(test)]
mod tests;

use std::fmt;

/// An element's identifier octets, read as one big-endian number: `0x61`, or `0xbf48`.
pub type Tag = u32;

/// Reads the elements that lie one after another in a slice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor<'a> {
    rest: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element<'a> {
    pub tag: Tag,
    pub value: &'a [u8],
}

/// What is wrong with an element.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Missing,
    CutShort,
    IndefiniteLength,
    BadTag,
    BadValue,
    OutOfPlace,
}

/// A fault, and the standard's name for the field that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    pub field: &'static str,
    pub fault: Fault,
}

/// A type that an element's value can be read as.
pub trait Value<'a>: Sized {
    fn decode(value: &'a [u8]) -> Option<Self>;
}

/// Low bits of a first identifier octet that say that the tag number follows.
const LONG_TAG: u8 = 0x1f;
/// In a tag number: more octets follow. In a length: the rest counts the octets that follow.
const MORE: u8 = 0x80;

impl<'a> Cursor<'a> {
    pub fn new(bytes: &'a [u8]) -> Cursor<'a> {
        Cursor { rest: bytes }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// The bytes not yet read.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// The next element. After a fault the cursor has not moved.
    #[inline]
    pub fn read(&mut self) -> Result<Element<'a>, Fault> {
        let (tag, rest) = split_tag(self.rest)?;
        Ok(Element { tag, value: self.take_value(rest)? })
    }

    /// The value of the next element, which must have this tag.
    #[inline(always)]
    pub fn required<T: Value<'a>>(&mut self, tag: Tag, field: &'static str) -> Result<T, Error> {
        self.optional(tag, field)?.ok_or(Error { field, fault: Fault::Missing })
    }

    /// The value of the next element, if there is one and it has this tag.
    #[inline(always)]
    pub fn optional<T: Value<'a>>(
        &mut self,
        tag: Tag,
        field: &'static str,
    ) -> Result<Option<T>, Error> {
        let error = |fault| Error { field, fault };
        let rest = match split_tag(self.rest) {
            Ok((found, rest)) if found == tag => rest,
            Ok(_) | Err(Fault::Missing) => return Ok(None),
            Err(fault) => return Err(error(fault)),
        };
        let value = self.take_value(rest).map_err(error)?;
        T::decode(value).map(Some).ok_or(error(Fault::BadValue))
    }

    /// Ends a sequence whose known fields are numbered up to `last`. Later editions may add fields
    /// after those. A known field is refused here, since a device might use this second value.
    #[inline(always)]
    pub fn finish(mut self, last: u8, field: &'static str) -> Result<(), Error> {
        while let Some(first) = self.rest.first() {
            if first & LONG_TAG <= last {
                return Err(Error { field, fault: Fault::OutOfPlace });
            }
            self.read().map_err(|fault| Error { field, fault })?;
        }
        Ok(())
    }

    /// Takes the length at the start of `bytes`, and the value behind it.
    #[inline(always)]
    fn take_value(&mut self, bytes: &'a [u8]) -> Result<&'a [u8], Fault> {
        let (length, rest) = match *bytes {
            [length @ ..MORE, ref rest @ ..] => (length.into(), rest),
            _ => split_long_length(bytes)?,
        };
        let (value, rest) = rest.split_at_checked(length).ok_or(Fault::CutShort)?;
        self.rest = rest;
        Ok(value)
    }
}

/// Appends an element.
pub fn write(out: &mut Vec<u8>, tag: Tag, value: &[u8]) {
    write_nested(out, tag, |out| out.extend_from_slice(value));
}

/// Appends an INTEGER in its shortest form, with a zero in front where it would look negative.
pub fn write_unsigned(out: &mut Vec<u8>, tag: Tag, number: u32) {
    let number = u64::from(number);
    write(out, tag, &number.to_be_bytes()[(number.leading_zeros() as usize - 1) / 8..]);
}

/// Appends an element whose value is whatever `contents` appends.
pub fn write_nested(out: &mut Vec<u8>, tag: Tag, contents: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(&tag.to_be_bytes()[(tag | 1).leading_zeros() as usize / 8..]);
    out.push(0);
    let start = out.len();
    contents(out);
    let length = out.len() - start;
    if length < MORE.into() {
        out[start - 1] = length as u8;
    } else {
        let digits = &length.to_be_bytes()[length.leading_zeros() as usize / 8..];
        out[start - 1] = MORE | digits.len() as u8;
        out.extend_from_slice(digits);
        out[start..].rotate_right(digits.len());
    }
}

impl<'a> Value<'a> for &'a [u8] {
    fn decode(value: &'a [u8]) -> Option<Self> {
        Some(value)
    }
}

impl<'a> Value<'a> for Cursor<'a> {
    fn decode(value: &'a [u8]) -> Option<Self> {
        Some(Cursor::new(value))
    }
}

impl<const N: usize> Value<'_> for [u8; N] {
    fn decode(value: &[u8]) -> Option<Self> {
        value.try_into().ok()
    }
}

/// Publishers pad counters to a fixed width, and leave out the zero that keeps a large one from
/// looking negative. Both are accepted.
impl Value<'_> for u32 {
    #[inline(always)]
    fn decode(value: &[u8]) -> Option<u32> {
        match *value {
            [] => None,
            [a] => Some(a.into()),
            [a, b] => Some(u16::from_be_bytes([a, b]).into()),
            [a, b, c] => Some(u32::from_be_bytes([0, a, b, c])),
            [ref padding @ .., a, b, c, d] => {
                padding.iter().all(|&byte| byte == 0).then_some(u32::from_be_bytes([a, b, c, d]))
            }
        }
    }
}

impl Value<'_> for u16 {
    #[inline(always)]
    fn decode(value: &[u8]) -> Option<u16> {
        u32::decode(value)?.try_into().ok()
    }
}

impl Value<'_> for u8 {
    #[inline(always)]
    fn decode(value: &[u8]) -> Option<u8> {
        u32::decode(value)?.try_into().ok()
    }
}

impl Value<'_> for bool {
    #[inline(always)]
    fn decode(value: &[u8]) -> Option<bool> {
        Some(u32::decode(value)? != 0)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Fault::Missing => "is missing",
            Fault::CutShort => "is cut short",
            Fault::IndefiniteLength => "has an indefinite length",
            Fault::BadTag => "has an invalid tag",
            Fault::BadValue => "has a value of the wrong size",
            Fault::OutOfPlace => "has a field that is repeated or out of order",
        })
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.field, self.fault)
    }
}

impl std::error::Error for Error {}

#[inline(always)]
fn split_tag(bytes: &[u8]) -> Result<(Tag, &[u8]), Fault> {
    let (&first, rest) = bytes.split_first().ok_or(Fault::Missing)?;
    match first & LONG_TAG {
        LONG_TAG => split_long_tag(first, rest),
        _ => Ok((first.into(), rest)),
    }
}

fn split_long_length(bytes: &[u8]) -> Result<(usize, &[u8]), Fault> {
    let (&count, rest) = bytes.split_first().ok_or(Fault::CutShort)?;
    if count == MORE {
        return Err(Fault::IndefiniteLength);
    }
    let (digits, rest) = rest.split_at_checked((count & !MORE).into()).ok_or(Fault::CutShort)?;
    Ok((u32::decode(digits).ok_or(Fault::CutShort)? as usize, rest))
}

#[cold]
fn split_long_tag(first: u8, bytes: &[u8]) -> Result<(Tag, &[u8]), Fault> {
    // X.690 8.1.2 gives each tag one spelling. A second would slip past a comparison.
    if let [..LONG_TAG | MORE, ..] = bytes {
        return Err(Fault::BadTag);
    }
    let mut tag = Tag::from(first);
    for (index, &byte) in bytes.iter().enumerate() {
        tag = tag.checked_mul(256).ok_or(Fault::BadTag)? | Tag::from(byte);
        if byte & MORE == 0 {
            return Ok((tag, &bytes[index + 1..]));
        }
    }
    Err(Fault::CutShort)
}
