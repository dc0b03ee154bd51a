//! Object headers, their qualifiers, and the points that follow them.

use super::app::{self, Fault, Malformed};
use super::library::{self, Size};

/// The object headers of a fragment.
#[derive(Clone)]
pub struct Headers<'a> {
    function: u8,
    rest: &'a [u8],
}

/// One object header and its points, checked to their end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Objects<'a> {
    pub group: u8,
    pub variation: u8,
    pub qualifier: u8,
    pub range: Range,
    /// The header and its points, as in the fragment.
    pub bytes: &'a [u8],
    size: Size,
    prefix: Prefix,
    body: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Range {
    All,
    /// The first and the last index.
    Indexes(u32, u32),
    /// The first and the last address in the device's memory, which say nothing of indexes.
    Addresses(u32, u32),
    Count(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point<'a> {
    /// For a data set, its number. `None` where the fragment does not say.
    pub index: Option<u32>,
    /// The value, without any prefix. Packed bits come as one byte each.
    pub data: &'a [u8],
    /// The prefix and the value, as in the fragment. Empty for packed bits.
    pub bytes: &'a [u8],
}

/// The points of one header. There are never more than eight for each byte of the fragment.
#[derive(Clone)]
pub struct Points<'a> {
    objects: Objects<'a>,
    rest: &'a [u8],
    place: u64,
    count: u64,
}

/// Some requests only name points. What authenticates or schedules them still has a value.
#[inline]
pub fn has_values(function: u8, group: u8, variation: u8) -> bool {
    match function {
        _ if group == library::AUTHENTICATION => true,
        app::FREEZE_AT_TIME | app::FREEZE_AT_TIME_NO_ACK => {
            (group, variation) == (library::TIME, 2)
        }
        app::READ
        | app::IMMEDIATE_FREEZE..=app::FREEZE_CLEAR_NO_ACK
        | app::ENABLE_UNSOLICITED..=app::ASSIGN_CLASS => false,
        _ => true,
    }
}

/// The bytes of a header's count, or of each end of its range.
pub fn range_width(qualifier: u8) -> usize {
    match qualifier & 0x0f {
        1 | 4 | 8 => 2,
        2 | 5 | 9 => 4,
        _ => 1,
    }
}

impl<'a> Headers<'a> {
    /// The function decides whether values follow a header.
    pub fn new(function: u8, objects: &'a [u8]) -> Headers<'a> {
        Headers { function, rest: objects }
    }
}

impl<'a> Iterator for Headers<'a> {
    type Item = Result<Objects<'a>, Malformed>;

    fn next(&mut self) -> Option<Self::Item> {
        let bytes = std::mem::take(&mut self.rest);
        let objects = match *bytes {
            [] => return None,
            _ if self.function > app::AUTHENTICATE_REQUEST_NO_ACK
                && !app::is_response(self.function) =>
            {
                Err(Malformed::UnknownFunction)
            }
            [group, variation, qualifier, ..] => {
                Objects::parse(self.function, [group, variation, qualifier], bytes)
                    .map_err(|fault| Malformed::Object(group, variation, fault))
            }
            _ => Err(Malformed::TrailingBytes),
        };
        Some(objects.inspect(|objects| self.rest = &bytes[objects.bytes.len()..]))
    }
}

impl<'a> Objects<'a> {
    /// The points that take up bytes. A header that only names a range, as a READ's does, has none.
    #[inline]
    pub fn points(&self) -> Points<'a> {
        let is_bare = self.size == Size::Nothing && self.prefix == Prefix::None;
        let count = if is_bare { 0 } else { self.range.count() };
        Points { objects: *self, rest: self.body, place: 0, count }
    }

    /// Appends this header with only the points that `keep` picks, and nothing if it picks none.
    /// It is asked once for each, in order. A range with holes becomes a header for each run.
    pub fn write_subset(&self, out: &mut Vec<u8>, mut keep: impl FnMut(&Point<'a>) -> bool) {
        let mut run = Vec::new();
        let mut first = 0;
        for (place, point) in self.points().enumerate() {
            if keep(&point) {
                first = if run.is_empty() { place as u32 } else { first };
                run.push(point);
            } else if !matches!(self.range, Range::Count(_)) {
                self.write_run(first, &run, out);
                run.clear();
            }
        }
        self.write_run(first, &run, out);
    }

    fn write_run(&self, place: u32, run: &[Point<'a>], out: &mut Vec<u8>) {
        let Some(more) = (run.len() as u32).checked_sub(1) else { return };
        out.extend([self.group, self.variation, self.qualifier]);
        let mut number = |n: u32| out.extend(&n.to_le_bytes()[..range_width(self.qualifier)]);
        match self.range {
            Range::Indexes(start, _) | Range::Addresses(start, _) => {
                number(start + place);
                number(start + place + more);
            }
            Range::Count(_) | Range::All => number(more + 1),
        }
        if let Size::Bits(bits) = self.size {
            let pack = |points: &[Point]| points.iter().rfold(0, |all, p| all << bits | p.data[0]);
            out.extend(run.chunks(usize::from(8 / bits)).map(pack));
        } else {
            run.iter().for_each(|point| out.extend_from_slice(point.bytes));
        }
    }

    fn parse(function: u8, head: [u8; 3], bytes: &'a [u8]) -> Result<Objects<'a>, Fault> {
        let [group, variation, qualifier] = head;
        let mut body = &bytes[head.len()..];
        let (prefix, range) = read_qualifier(qualifier, &mut body)?;
        let size = match (prefix, library::size(group, variation)) {
            (Prefix::Size(_), Some(Size::Free) | None) => Size::Free,
            // A device would go by the size that it knows, and find other objects than we do.
            (Prefix::Size(_), Some(_)) => return Err(Fault::Qualifier(qualifier)),
            _ if range == Range::All || !has_values(function, group, variation) => Size::Nothing,
            (_, None) => return Err(Fault::Unknown),
            (_, Some(Size::Free)) | (Prefix::Index(_), Some(Size::Bits(_))) => {
                return Err(Fault::Qualifier(qualifier));
            }
            (_, Some(size)) => size,
        };
        let objects = Objects { group, variation, qualifier, range, bytes, size, prefix, body };
        let len = match size {
            Size::Nothing => range.count() * prefix.width() as u64,
            Size::Bytes(each) => range.count() * (prefix.width() as u64 + u64::from(each)),
            Size::Bits(bits) => (range.count() * u64::from(bits)).div_ceil(8),
            Size::Attribute | Size::Free => {
                let mut points = objects.points();
                while points.place < points.count {
                    points.read()?;
                }
                (body.len() - points.rest.len()) as u64
            }
        };
        let points = take(&mut body, usize::try_from(len).map_err(|_| Fault::Cut)?)?;
        Ok(Objects { bytes: &bytes[..bytes.len() - body.len()], body: points, ..objects })
    }
}

impl Range {
    fn count(self) -> u64 {
        match self {
            Range::All => 0,
            Range::Indexes(first, last) | Range::Addresses(first, last) => {
                u64::from(last - first) + 1
            }
            Range::Count(count) => count.into(),
        }
    }
}

impl<'a> Points<'a> {
    fn read(&mut self) -> Result<Point<'a>, Fault> {
        let Objects { group, variation, range, size, prefix, body, .. } = self.objects;
        let (start, place) = (self.rest, self.place);
        self.place += 1;
        let prefixed = number(take(&mut self.rest, prefix.width())?);
        let data = match size {
            Size::Nothing => &[],
            Size::Bytes(each) => take(&mut self.rest, each.into())?,
            Size::Free => take(&mut self.rest, prefixed as usize)?,
            Size::Attribute => {
                let [kind, length] = *self.rest.first_chunk().ok_or(Fault::Cut)?;
                let extra = if kind == LONG_ATTRIBUTE_LIST { 256 } else { 0 };
                take(&mut self.rest, 2 + usize::from(length) + extra)?
            }
            Size::Bits(bits) => {
                let at = place as usize * usize::from(bits);
                let value = body.get(at / 8).ok_or(Fault::Cut)? >> (at % 8) & ((1 << bits) - 1);
                std::slice::from_ref(&[0, 1, 2, 3][usize::from(value)])
            }
        };
        let index = match (prefix, range) {
            (Prefix::Index(_), _) => Some(prefixed),
            (_, Range::Indexes(first, _)) => Some(first + place as u32),
            (Prefix::Size(_), _) if library::is_data_set(group) => {
                Some(data_set_number(group, variation, data).ok_or(Fault::NoIdentifier)?)
            }
            _ => None,
        };
        Ok(Point { index, data, bytes: &start[..start.len() - self.rest.len()] })
    }
}

impl<'a> Iterator for Points<'a> {
    type Item = Point<'a>;

    fn next(&mut self) -> Option<Point<'a>> {
        if self.place < self.count { self.read().ok() } else { None }
    }
}

/// What stands in front of each object, and its width.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Prefix {
    None,
    Index(usize),
    Size(usize),
}

/// The attribute type whose length field leaves out 256 bytes.
const LONG_ATTRIBUTE_LIST: u8 = 255;

impl Prefix {
    fn width(self) -> usize {
        match self {
            Prefix::None => 0,
            Prefix::Index(width) | Prefix::Size(width) => width,
        }
    }
}

fn read_qualifier(qualifier: u8, rest: &mut &[u8]) -> Result<(Prefix, Range), Fault> {
    let code = qualifier & 0x0f;
    let prefix = match (qualifier >> 4, code) {
        (0, 0..=9) => Prefix::None,
        (kind @ 1..=3, 7..=9) => Prefix::Index(1 << (kind - 1)),
        (kind @ 4..=6, 0x0b) => Prefix::Size(1 << (kind - 4)),
        _ => return Err(Fault::Qualifier(qualifier)),
    };
    let mut field = || take(rest, range_width(qualifier)).map(number);
    let range = match code {
        0..=5 => match (field()?, field()?) {
            (first, last) if first > last => return Err(Fault::Backwards),
            (first, last) if code < 3 => Range::Indexes(first, last),
            (first, last) => Range::Addresses(first, last),
        },
        6 => Range::All,
        _ => Range::Count(field()?),
    };
    Ok((prefix, range))
}

/// A data set is a row of elements, each behind its length, and the first holds its number. In a
/// prototype or descriptor that element begins with its code, a data type and a maximum length.
fn data_set_number(group: u8, variation: u8, data: &[u8]) -> Option<u32> {
    const IDENTIFIER: u8 = 1;
    let (&length, rest) = data.split_first()?;
    let digits = match ((group, variation), rest.get(..length.into())?) {
        ((85 | 86, 1), [IDENTIFIER, _, _, digits @ ..]) => digits,
        ((85 | 86, 1), _) => return None,
        (_, digits) => digits,
    };
    (1..=4).contains(&digits.len()).then(|| number(digits))
}

fn take<'a>(rest: &mut &'a [u8], len: usize) -> Result<&'a [u8], Fault> {
    rest.split_off(..len).ok_or(Fault::Cut)
}

/// Little-endian, of at most four bytes.
fn number(bytes: &[u8]) -> u32 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u32::from(byte))
}
