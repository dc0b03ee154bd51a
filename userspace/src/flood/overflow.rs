//! The overflow rule: it counts overflow indications in the aggregator's own responses.

use super::buffer::Buffer;
use crate::dnp3::Fragment;
use crate::stage::{End, Shared, Stage, Turn};
use crate::wire::dnp3::app::{self, Apdu, FIR};

const IIN2_OVERFLOW: u8 = 0x08;
const SUCCESSIVE: u32 = 3;

pub struct Watch {
    buffer: Shared<Buffer>,
    overflows: u32,
    /// The latest response that counted, to know a retry by.
    previous: Option<Fragment>,
}

impl Watch {
    pub fn new(buffer: Shared<Buffer>) -> Watch {
        Watch { buffer, overflows: 0, previous: None }
    }
}

impl Stage<Fragment> for Watch {
    /// A response counts once, however many fragments and retries it takes.
    fn receive(&mut self, from: End, fragment: Fragment, turn: &mut Turn<'_, Fragment>) {
        if from == End::Server
            && let Ok(response @ Apdu { iin: Some([_, iin2]), .. }) = Apdu::parse(fragment.bytes())
            && response.function != app::AUTHENTICATE_RESPONSE
            && response.has(FIR)
            && self.previous.as_ref().is_none_or(|previous| previous.bytes() != fragment.bytes())
        {
            self.previous = Some(fragment.clone());
            self.overflows = if iin2 & IIN2_OVERFLOW == 0 { 0 } else { self.overflows + 1 };
            if self.overflows == SUCCESSIVE {
                self.overflows = 0;
                self.buffer.lock().blame(turn.now, turn.record);
            }
        }
        turn.send(from.other(), fragment);
    }
}
