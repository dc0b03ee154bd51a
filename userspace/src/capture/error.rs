//! Why a capture cannot be read.

use std::{fmt, io};

#[derive(Debug)]
pub enum Error {
    Io(io::Error),
    Directory,
    Empty,
    NotACapture,
    /// Compressed by this program, whose format is not read.
    Compressed(&'static str),
    /// Every packet has a link type that is not read, such as this one.
    LinkType(u16),
    /// The framing is broken after this many packets, so the rest cannot be found.
    Damaged {
        after: u64,
        fault: &'static str,
    },
}

/// Why there is no next record.
pub(super) enum Stop {
    End,
    CutShort,
    Damaged(&'static str),
    Io(io::Error),
}

impl Error {
    pub(super) fn unrecognised(first_bytes: &[u8]) -> Error {
        match first_bytes {
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Error::Compressed("zstd"),
            [0xfd, b'7', b'z', b'X', ..] => Error::Compressed("xz"),
            [0x04, 0x22, 0x4d, 0x18, ..] => Error::Compressed("lz4"),
            [b'B', b'Z', b'h', ..] => Error::Compressed("bzip2"),
            [b'P', b'K', 3, 4, ..] => Error::Compressed("zip"),
            _ => Error::NotACapture,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Error::Io(error) => write!(out, "cannot read the capture: {error}"),
            Error::Directory => write!(out, "this is a directory, not a capture file"),
            Error::Empty => write!(out, "the capture file is empty"),
            Error::NotACapture => write!(
                out,
                "this is not a pcap or pcapng capture; `editcap -F pcapng` converts other formats"
            ),
            Error::Compressed(program) => {
                write!(out, "this is a {program} file; unpack it first, as only gzip is read")
            }
            Error::LinkType(link_type) => write!(
                out,
                "link type {link_type} is not supported; the capture must be of Ethernet, \
                 loopback, raw IP or Linux cooked packets"
            ),
            Error::Damaged { after: 0, fault } => write!(out, "the capture is damaged: {fault}"),
            Error::Damaged { after, fault } => write!(
                out,
                "the capture is damaged after packet {after}: {fault}; \
                 `editcap -r IN OUT 1-{after}` saves the good part"
            ),
        }
    }
}

impl std::error::Error for Error {}

impl Stop {
    /// Without a whole file header there are no results so far to give.
    pub(super) fn in_header(self) -> Error {
        match self {
            Stop::End | Stop::CutShort => {
                Error::Damaged { after: 0, fault: "it is cut short inside its header" }
            }
            Stop::Damaged(fault) => Error::Damaged { after: 0, fault },
            Stop::Io(error) => Error::Io(error),
        }
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Stop {
        Stop::Io(error)
    }
}
