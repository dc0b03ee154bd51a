//! Capture files. Whatever the container and link type, packets come out as Ethernet frames.

mod clock;
mod error;
mod fcs;
mod input;
mod link;
mod pcap;
mod pcapng;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use baywall_common::Nanos;

use clock::Clock;
pub use error::Error;
use error::Stop;
use fcs::Fcs;
use input::Input;
use link::Link;
pub use link::behind_tags;
use pcap::Pcap;
use pcapng::Pcapng;
pub use writer::Writer;

/// The longest packet, in bytes. libpcap and Wireshark have the same limit.
pub const MAX_PACKET: usize = 262_144;

/// Reads pcap or pcapng, gzipped or not, in constant memory.
pub struct Reader {
    input: Input,
    format: Format,
    size: Option<u64>,
    clock: Clock,
    frame: Vec<u8>,
    seen: Seen,
    ended: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// Since the Unix epoch. Never less than that of the packet before.
    pub time: Nanos,
    /// The frame at its original length, without an FCS.
    pub frame: &'a [u8],
    /// How much of `frame` is real. The rest was lost to the snap length, and is zeros.
    pub captured: usize,
    /// The capture had no Ethernet header, so an address that it does not give is all zeros.
    pub made_up: bool,
}

/// Whether a file that starts with these bytes (four are enough) is one for [`Reader`].
/// Any gzip file is taken to be.
pub fn is_capture(first_bytes: &[u8]) -> bool {
    Pcap::recognises(first_bytes) || Pcapng::recognises(first_bytes) || input::is_gzip(first_bytes)
}

impl Reader {
    /// Opens a file, or standard input for `-`. Errors leave it to the caller to name the path.
    pub fn open(path: &Path) -> Result<Reader, Error> {
        if path == Path::new("-") {
            return Reader::new(Box::new(io::stdin()));
        }
        let file = File::open(path).map_err(Error::Io)?;
        let metadata = file.metadata().map_err(Error::Io)?;
        if metadata.is_dir() {
            return Err(Error::Directory);
        }
        let size = metadata.is_file().then_some(metadata.len());
        Ok(Reader { size, ..Reader::new(Box::new(file))? })
    }

    pub fn new(source: Box<dyn Read>) -> Result<Reader, Error> {
        let mut input = Input::new(source).map_err(Error::Io)?;
        let format = Format::open(&mut input)?;
        Ok(Reader {
            input,
            format,
            size: None,
            clock: Clock::default(),
            frame: Vec::new(),
            seen: Seen::default(),
            ended: false,
        })
    }

    /// The next packet. After the end or an error there are no more.
    #[inline]
    pub fn next(&mut self) -> Result<Option<Packet<'_>>, Error> {
        while !self.ended {
            let record = match self.format.next(&mut self.input) {
                Ok(record) => record,
                Err(stop) => return self.end(stop).map(|()| None),
            };
            let Some(link) = Link::from_type(record.link_type) else {
                *self.seen.unsupported.entry(record.link_type).or_default() += 1;
                continue;
            };
            self.seen.packets += 1;
            let time = self.clock.advance(record.time);
            if link.is_verbatim(record.data, record.original) {
                let place = record.data.as_ptr_range();
                let frame = self.input.again(place);
                return Ok(Some(Packet { time, frame, captured: frame.len(), made_up: false }));
            }
            let captured = link.frame(record.data, record.original, &mut self.frame);
            self.seen.snapped += u64::from(captured < self.frame.len());
            let made_up = link != Link::Ethernet;
            self.seen.unaddressed += u64::from(made_up && link::is_stream(&self.frame));
            return Ok(Some(Packet { time, frame: &self.frame, captured, made_up }));
        }
        Ok(None)
    }

    /// What was wrong with the part read so far, one sentence each.
    pub fn warnings(&self) -> Vec<String> {
        let Seen { packets, snapped, unaddressed, cut_short, unsupported } = &self.seen;
        let mut warnings = Vec::new();
        if *cut_short {
            warnings.push(format!("the capture is cut short after {}", count(*packets)));
        }
        if *snapped > 0 {
            warnings.push(format!(
                "a short snap length cut off the end of {}; the missing bytes were read as zeros, \
                 so capture again with a snap length of 0 to judge their contents",
                count(*snapped)
            ));
        }
        if !unsupported.is_empty() {
            let types: Vec<_> = unsupported.keys().take(8).map(u16::to_string).collect();
            let skipped = count(unsupported.values().sum());
            warnings
                .push(format!("skipped {skipped} of unsupported link type {}", types.join(", ")));
        }
        if *unaddressed > 0 {
            warnings.push(format!(
                "a Linux cooked capture has no destination addresses, which rules need for {} \
                 of GOOSE or SV; capture on one interface rather than on \"any\"",
                count(*unaddressed)
            ));
        }
        if self.clock.steps_back > 0 {
            let late = count(self.clock.steps_back);
            warnings.push(format!("time goes backwards at {late}; the file's order was kept"));
        }
        warnings
    }

    /// Bytes read from the file, before decompression, and its size if it has one.
    pub fn progress(&self) -> (u64, Option<u64>) {
        (self.input.bytes_read(), self.size)
    }

    #[cold]
    fn end(&mut self, stop: Stop) -> Result<(), Error> {
        self.ended = true;
        self.seen.cut_short = match stop {
            Stop::End => self.input.is_cut_short(),
            Stop::CutShort => true,
            Stop::Io(error) => return Err(Error::Io(error)),
            Stop::Damaged(fault) => {
                let after = self.seen.packets + self.seen.unsupported.values().sum::<u64>();
                return Err(Error::Damaged { after, fault });
            }
        };
        match self.seen.unsupported.first_key_value() {
            Some((link_type, _)) if self.seen.packets == 0 => Err(Error::LinkType(*link_type)),
            _ => Ok(()),
        }
    }
}

enum Format {
    Pcap(Pcap),
    Pcapng(Pcapng),
}

/// A packet as the file has it, but without its FCS.
struct Record<'a> {
    time: Option<Nanos>,
    link_type: u16,
    data: &'a [u8],
    /// Its length on the wire: at least that of `data`, at most [`MAX_PACKET`].
    original: usize,
}

#[derive(Default)]
struct Seen {
    packets: u64,
    snapped: u64,
    /// GOOSE and SV frames whose destination is not in the capture.
    unaddressed: u64,
    /// Packets by link type.
    unsupported: BTreeMap<u16, u64>,
    cut_short: bool,
}

impl Format {
    fn open(input: &mut Input) -> Result<Format, Error> {
        let start = input.peek(4).map_err(Error::Io)?;
        if Pcap::recognises(start) {
            let pcap = Pcap::open(input).map_err(Stop::in_header)?;
            match Link::from_type(pcap.link_type) {
                Some(_) => Ok(Format::Pcap(pcap)),
                None => Err(Error::LinkType(pcap.link_type)),
            }
        } else if Pcapng::recognises(start) {
            Pcapng::open(input).map(Format::Pcapng).map_err(Stop::in_header)
        } else if !start.is_empty() {
            Err(Error::unrecognised(start))
        } else if input.is_cut_short() {
            Err(Stop::CutShort.in_header())
        } else {
            Err(Error::Empty)
        }
    }

    #[inline]
    fn next<'a>(&mut self, input: &'a mut Input) -> Result<Record<'a>, Stop> {
        match self {
            Format::Pcap(pcap) => pcap.next(input),
            Format::Pcapng(pcapng) => pcapng.next(input),
        }
    }
}

impl<'a> Record<'a> {
    #[inline]
    fn new(
        time: Option<Nanos>,
        link_type: u16,
        data: &'a [u8],
        original: u32,
        fcs: &mut Fcs,
    ) -> Record<'a> {
        let original = (original as usize).min(MAX_PACKET).max(data.len());
        let original = match link_type {
            link::ETHERNET => original.saturating_sub(fcs.length(data, original)),
            _ => original,
        };
        Record { time, link_type, data: &data[..data.len().min(original)], original }
    }
}

fn count(packets: u64) -> String {
    format!("{packets} packet{}", if packets == 1 { "" } else { "s" })
}
