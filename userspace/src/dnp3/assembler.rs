//! Joins the data frames from one end into fragments, apart for each pair of link addresses.

use super::{Fragment, Reason};
use crate::wire::dnp3::link::{CONFIRMED_DATA, Frame, MAX_DATA};
use crate::wire::dnp3::transport::{self, Reassembler, Step};

/// Unfinished fragments from one end. One more displaces the oldest.
const MAX_OPEN: usize = 32;
/// The same, of denied frames. Those may have any addresses, and over UDP anyone can forge them.
const MAX_OPEN_DENIED: usize = 2;

/// What the fragments are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// They keep their frames, to leave in.
    Forward,
    Read,
    /// Their frames were denied, and they are only counted.
    Count,
}

pub struct Assembler {
    purpose: Purpose,
    open: Vec<Open>,
    /// The segments that come belong to a fragment that is already lost, and accounted for.
    is_adrift: bool,
    /// The last frame of the latest fragment, if a lost acknowledgement may bring it again.
    last: Vec<u8>,
}

#[derive(Default)]
struct Open {
    addresses: (u16, u16),
    segments: Reassembler,
    frames: Vec<u8>,
}

impl Assembler {
    pub fn new(purpose: Purpose) -> Assembler {
        Assembler { purpose, open: Vec::new(), is_adrift: false, last: Vec::new() }
    }

    /// Gives the fragment that this frame ends. `lose` hears of each fragment that is given up,
    /// with its source and destination.
    pub fn push(
        &mut self,
        frame: Frame<'_>,
        mut lose: impl FnMut(Reason, (u16, u16)),
    ) -> Option<Fragment> {
        if self.last == frame.bytes {
            return None;
        }
        self.last.clear();
        let addresses @ (source, destination) = (frame.header.source, frame.header.destination);
        let buffer = &mut [0; MAX_DATA];
        let segment = frame.read_data(buffer);
        let kept = if self.purpose == Purpose::Forward { frame.bytes } else { &[] };
        let mut open = match self.open.iter().position(|open| open.addresses == addresses) {
            Some(place) => self.open.remove(place),
            None => Open { addresses, ..Open::default() },
        };
        let is_first = transport::is_first(segment);
        if is_first && open.segments.is_open() && !open.segments.is_repeat(segment) {
            lose(Reason::Incomplete, addresses);
            open.frames.clear();
        }
        let was_adrift = self.is_adrift && !is_first && !open.segments.is_open();
        self.is_adrift = false;
        match open.segments.push(segment) {
            Step::Repeat => {}
            Step::Partial => open.frames.extend_from_slice(kept),
            Step::Whole(bytes) => {
                if !is_first && frame.header.function() == CONFIRMED_DATA {
                    self.last.extend_from_slice(frame.bytes);
                }
                open.frames.extend_from_slice(kept);
                return Some(Fragment::new(source, destination, bytes).with_frames(open.frames));
            }
            step @ (Step::OutOfSequence | Step::TooLong) => {
                if !was_adrift {
                    let is_long = step == Step::TooLong;
                    lose(if is_long { Reason::TooLong } else { Reason::BadSegment }, addresses);
                }
                self.is_adrift = segment.first().is_some_and(|header| header & transport::FIN == 0);
                return None;
            }
        }
        let most = if self.purpose == Purpose::Count { MAX_OPEN_DENIED } else { MAX_OPEN };
        if self.open.len() == most {
            lose(Reason::Incomplete, self.open.remove(0).addresses);
        }
        self.open.push(open);
        None
    }

    /// Gives up every unfinished fragment, and says whose they were. What is left of them is
    /// passed over when it comes.
    pub fn abandon(&mut self) -> Vec<(u16, u16)> {
        self.is_adrift = true;
        self.open.drain(..).map(|open| open.addresses).collect()
    }
}
