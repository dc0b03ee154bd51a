//! Monitor mode and captures, which have no session keys: shows the rules what can be read.

use super::{Reason, Subject};
use crate::policy::Dnp3;
use crate::stage::{End, Flow, Stage, Turn};
use crate::wire::dnpsec::{Frame, HEAD_LEN, Kind, Purpose};

/// Takes the link frames out of what one end sends, if that is DNPsec.
pub struct Unwrapper {
    subject: Subject,
    end: End,
    /// The last bytes were DNPsec. A capture may begin anywhere, so that can change.
    is_sealed: bool,
    partial: Vec<u8>,
    /// A live conversation, of which nobody has yet been told that it is plain.
    owes_alert: bool,
}

impl Unwrapper {
    pub fn new(link: &Dnp3, flow: &Flow, end: End, is_live: bool) -> Unwrapper {
        let (subject, owes_alert) = (Subject::new(link, flow), is_live && end == End::Client);
        Unwrapper { subject, end, is_sealed: false, partial: Vec::new(), owes_alert }
    }

    fn unwrap(&self, frame: &Frame<'_>, turn: &mut Turn<'_, Vec<u8>>) {
        match frame.head.kind {
            Kind::Sealed { purpose: Purpose::Data, encrypted: true, .. } => {
                self.subject.alert(self.end, Reason::NotOpened, turn.now, turn.record);
            }
            Kind::Sealed { purpose: Purpose::Data, .. } => {
                let mut plain = Vec::new();
                frame.head.link.write(frame.payload, &mut plain);
                turn.send(self.end.other(), plain);
            }
            Kind::Null => self.subject.deny(self.end, Reason::WrongMode, turn.now, turn.record),
            Kind::Sealed { .. } | Kind::Handshake(_) => {}
        }
    }
}

impl Stage<Vec<u8>> for Unwrapper {
    fn receive(&mut self, from: End, bytes: Vec<u8>, turn: &mut Turn<'_, Vec<u8>>) {
        if from != self.end {
            return turn.send(self.end, bytes);
        }
        let buffer = [std::mem::take(&mut self.partial), bytes].concat();
        let mut rest = &buffer[..];
        while !rest.is_empty() {
            match Frame::parse(rest) {
                Ok(Some(frame)) => {
                    (rest, self.is_sealed) = (&rest[frame.bytes.len()..], true);
                    self.unwrap(&frame, turn);
                }
                Ok(None) if self.is_sealed || rest.len() >= HEAD_LEN => {
                    return self.partial = rest.to_vec();
                }
                _ => {
                    self.is_sealed = false;
                    if std::mem::take(&mut self.owes_alert) {
                        self.subject.alert(from, Reason::NotSealed, turn.now, turn.record);
                    }
                    return turn.send(from.other(), rest.to_vec());
                }
            }
        }
    }

    fn gap(&mut self, from: End, _: &mut Turn<'_, Vec<u8>>) {
        if from == self.end {
            self.partial.clear();
        }
    }
}
