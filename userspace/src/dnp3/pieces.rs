//! Delivers a rebuilt response that has outgrown its fragment.
//!
//! Each hole in a range costs a new header, so a response can grow by losing points. The master
//! then gets more fragments than the outstation sent, and the two count sequence numbers apart
//! until the response ends. The outstation's confirm is the master's confirm of the last piece.

use std::collections::VecDeque;

use crate::wire::dnp3::app::{self, Apdu, CON, FIN, FIR, SEQUENCE, UNS};
use crate::wire::dnp3::library::COMMON_TIME;

/// What every master must be able to receive.
const USUAL_LIMIT: usize = 2048;
const HEADER_LEN: usize = 4;

#[derive(Default)]
pub struct Pieces {
    /// How far the master's sequence numbers are ahead of the outstation's.
    lead: u8,
    waiting: VecDeque<Vec<u8>>,
}

/// What becomes of a fragment from the master.
pub enum Progress {
    Unrelated,
    /// It confirms a piece. This is the next one.
    Next(Vec<u8>),
    /// It confirms a whole fragment, which the outstation knows by this control byte.
    Renumbered(u8),
    /// It repeats the confirm of a piece. The outstation would take it for one of the whole.
    Early,
}

impl Pieces {
    /// Takes a response that is to go on, and what it was rebuilt as, if anything. Gives what to
    /// send in its place, which is nothing if it goes on as it is.
    pub fn response(&mut self, original: &[u8], rebuilt: Option<Vec<u8>>) -> Vec<Vec<u8>> {
        let bytes = rebuilt.as_deref().unwrap_or(original);
        let apdu = match Apdu::parse(bytes) {
            Ok(apdu) if apdu.function == app::RESPONSE => apdu,
            _ => return Vec::from_iter(rebuilt),
        };
        if apdu.has(FIR) {
            self.lead = 0;
        }
        self.waiting.clear();
        let limit = original.len().max(USUAL_LIMIT);
        if self.lead == 0 && bytes.len() <= limit {
            return Vec::from_iter(rebuilt);
        }
        let parts = if bytes.len() > limit { cut(&apdu, limit) } else { vec![apdu.objects.into()] };
        let last = parts.len() - 1;
        // An outstation that goes on without a confirm leaves no time to wait for one.
        let between = if apdu.control & (FIN | CON) == 0 { 0 } else { CON };
        for (place, objects) in parts.iter().enumerate() {
            self.lead = (self.lead + u8::from(place > 0)) & SEQUENCE;
            let first = if place == 0 { apdu.control & FIR } else { 0 };
            let ending = if place == last { apdu.control & (FIN | CON) } else { between };
            let control = first | ending | (apdu.sequence() + self.lead) & SEQUENCE;
            self.waiting.push_back(Apdu { control, objects, ..apdu }.to_bytes());
        }
        self.waiting.drain(..if between == CON { 1 } else { parts.len() }).collect()
    }

    pub fn request(&mut self, request: &[u8]) -> Progress {
        let control = match *request {
            [control, app::CONFIRM] if control & UNS == 0 => control,
            [_, app::CONFIRM, ..] => return Progress::Unrelated,
            _ => {
                *self = Pieces::default();
                return Progress::Unrelated;
            }
        };
        let follows = |next: &Vec<u8>| next[0].wrapping_sub(control) & SEQUENCE == 1;
        if self.waiting.front().is_some_and(follows) {
            return self.waiting.pop_front().map_or(Progress::Unrelated, Progress::Next);
        }
        match (self.lead, self.waiting.is_empty()) {
            (0, true) => Progress::Unrelated,
            (lead, true) => {
                Progress::Renumbered(control & !SEQUENCE | control.wrapping_sub(lead) & SEQUENCE)
            }
            (_, false) => Progress::Early,
        }
    }
}

/// The objects, cut between headers.
fn cut(apdu: &Apdu, limit: usize) -> Vec<Vec<u8>> {
    let (mut parts, mut part, mut time) = (Vec::new(), Vec::new(), &[][..]);
    for objects in apdu.headers().flatten() {
        if HEADER_LEN + part.len() + objects.bytes.len() > limit {
            parts.push(std::mem::replace(&mut part, time.to_vec()));
        }
        part.extend_from_slice(objects.bytes);
        if objects.group == COMMON_TIME {
            time = objects.bytes;
        }
    }
    parts.push(part);
    parts
}
