//! Following a conversation with no policy: nothing is judged and nothing is sent.

use super::assembler::{Assembler, Purpose};
use super::{Fragment, links, session};
use crate::policy::Transport;
use crate::stage::{End, Flow, Stage, Turn};
use crate::wire::dnp3::link::{Deframer, Header};

/// Hears the proper frames of a conversation, and its fragments.
pub trait Observer: Send + 'static {
    fn frame(&mut self, _from: End, _header: Header) {}

    /// `header` is that of the fragment's last frame.
    fn fragment(&mut self, _from: End, _header: Header, _fragment: &Fragment) {}
}

impl Observer for () {}

/// A stage that counts fragments.
pub fn survey(flow: &Flow) -> Box<dyn Stage<Vec<u8>>> {
    observe(flow, ())
}

/// As [`survey`], with an observer. The flow's client need not be the master.
pub fn observe(flow: &Flow, observer: impl Observer) -> Box<dyn Stage<Vec<u8>>> {
    let sides = End::BOTH.map(|_| (Deframer::default(), Assembler::new(Purpose::Read)));
    Box::new(Survey { transport: flow.transport, sides, observer })
}

struct Survey<O> {
    transport: Transport,
    sides: [(Deframer, Assembler); 2],
    observer: O,
}

impl<O: Observer> Stage<Vec<u8>> for Survey<O> {
    fn receive(&mut self, from: End, bytes: Vec<u8>, turn: &mut Turn<'_, Vec<u8>>) {
        let (deframer, assembler) = &mut self.sides[from as usize];
        deframer.append(bytes);
        while let Some(next) = deframer.pop() {
            let Ok(frame) = next else { continue };
            let header = frame.header;
            let role = if header.is_from_master() { End::Client } else { End::Server };
            let is_proper = links::is_proper(role, &frame);
            if is_proper {
                self.observer.frame(from, header);
            }
            if header.is_data()
                && let Some(fragment) = assembler.push(frame, |_, _| {})
            {
                session::count(&fragment, turn.record);
                if is_proper {
                    self.observer.fragment(from, header, &fragment);
                }
            }
        }
    }

    fn gap(&mut self, from: End, _: &mut Turn<'_, Vec<u8>>) {
        let (deframer, assembler) = &mut self.sides[from as usize];
        deframer.clear();
        if self.transport == Transport::Tcp {
            assembler.abandon();
        }
    }
}
