//! The bytes of a capture: decompressed, buffered, and lent out a record at a time.

use std::cell::Cell;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::rc::Rc;

use flate2::read::MultiGzDecoder;

use super::Stop;

/// The size of the buffer, and so the most that can be looked at in one piece.
pub const CAPACITY: usize = 1 << 20;
/// The bytes read at once, unless a record needs more. So few stay in the cache until they are used.
const CHUNK: usize = 64 << 10;

pub struct Input {
    source: Box<dyn Read>,
    bytes_read: Rc<Cell<u64>>,
    buffer: Box<[u8]>,
    /// `buffer[start..end]` has been read and not yet taken.
    start: usize,
    end: usize,
    exhausted: bool,
    cut_short: bool,
}

/// The byte order of a file's own headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Little,
    Big,
}

pub fn is_gzip(first_bytes: &[u8]) -> bool {
    first_bytes.starts_with(&[0x1f, 0x8b])
}

impl Input {
    pub fn new(source: Box<dyn Read>) -> io::Result<Input> {
        let bytes_read = Rc::new(Cell::new(0));
        let mut source = Counted { source, count: Rc::clone(&bytes_read) };
        let mut magic = Vec::new();
        source.by_ref().take(2).read_to_end(&mut magic)?;
        let gzip = is_gzip(&magic);
        let source = io::Cursor::new(magic).chain(source);
        Ok(Input {
            source: if gzip { Box::new(MultiGzDecoder::new(source)) } else { Box::new(source) },
            bytes_read,
            buffer: vec![0; CAPACITY].into(),
            start: 0,
            end: 0,
            exhausted: false,
            cut_short: false,
        })
    }

    /// The next `length` bytes, or as many as there are.
    #[inline]
    pub fn peek(&mut self, length: usize) -> io::Result<&[u8]> {
        if self.end - self.start < length {
            self.fill(length)?;
        }
        let unread = &self.buffer[self.start..self.end];
        Ok(&unread[..length.min(unread.len())])
    }

    /// A copy of the `N` bytes that start the next record, which stay unread.
    #[inline]
    pub fn header<const N: usize>(&mut self) -> Result<[u8; N], Stop> {
        match self.peek(N)? {
            [] => Err(Stop::End),
            bytes => bytes.try_into().map_err(|_| Stop::CutShort),
        }
    }

    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&[u8], Stop> {
        if self.peek(length)?.len() < length {
            return Err(Stop::CutShort);
        }
        self.start += length;
        Ok(&self.buffer[self.start - length..self.start])
    }

    /// Lends a part of what was last taken once more, since a loop cannot return the first loan.
    #[inline]
    pub fn again(&self, place: Range<*const u8>) -> &[u8] {
        let first = self.buffer.as_ptr().addr();
        &self.buffer[place.start.addr() - first..place.end.addr() - first]
    }

    pub fn skip(&mut self, mut length: usize) -> Result<(), Stop> {
        while length > 0 {
            length -= self.take(length.min(CAPACITY))?.len();
        }
        Ok(())
    }

    /// Reads on from where zeros stand in place of a record. A file that was being written when
    /// the power failed ends like that; zeros with more after them are a hole.
    pub fn skip_zeros(&mut self) -> Stop {
        loop {
            match self.peek(CAPACITY) {
                Ok([]) => return Stop::CutShort,
                Ok(bytes) if bytes.iter().all(|byte| *byte == 0) => self.start = self.end,
                Ok(_) => return Stop::Damaged("a stretch of it is zeros"),
                Err(error) => return Stop::Io(error),
            }
        }
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.get()
    }

    /// Whether a gzip stream ended before its trailer.
    pub fn is_cut_short(&self) -> bool {
        self.cut_short
    }

    #[cold]
    fn fill(&mut self, length: usize) -> io::Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        while self.end < length.min(CAPACITY) && !self.exhausted {
            match self.source.read(&mut self.buffer[self.end..length.clamp(CHUNK, CAPACITY)]) {
                Ok(0) => self.exhausted = true,
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    (self.exhausted, self.cut_short) = (true, true);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Each reads the number at `at`, which the caller has checked to lie within `bytes`.
impl Order {
    pub fn u16(self, bytes: &[u8], at: usize) -> u16 {
        self.read(bytes, at, u16::from_le_bytes, u16::swap_bytes)
    }

    #[inline]
    pub fn u32(self, bytes: &[u8], at: usize) -> u32 {
        self.read(bytes, at, u32::from_le_bytes, u32::swap_bytes)
    }

    pub fn i64(self, bytes: &[u8], at: usize) -> i64 {
        self.read(bytes, at, i64::from_le_bytes, i64::swap_bytes)
    }

    #[inline]
    fn read<T, const N: usize>(
        self,
        bytes: &[u8],
        at: usize,
        little: impl Fn([u8; N]) -> T,
        swap: impl Fn(T) -> T,
    ) -> T {
        let mut number = [0; N];
        number.copy_from_slice(&bytes[at..at + N]);
        if self == Order::Little { little(number) } else { swap(little(number)) }
    }
}

struct Counted {
    source: Box<dyn Read>,
    count: Rc<Cell<u64>>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.count.set(self.count.get() + count as u64);
        Ok(count)
    }
}
