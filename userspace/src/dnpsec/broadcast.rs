//! Datagrams to an IP broadcast address, which no pairwise session can seal.

use super::{Reason, Subject};
use crate::policy::Protect;
use crate::stage::{End, Setup, Stage, Turn};
use crate::wire::dnp3::link::{Frame, is_broadcast};

/// Keeps such datagrams from being a way round `protect`. From outside it passes only DNP3
/// broadcasts, and only if a later stage will authenticate them.
pub struct BroadcastGuard {
    subject: Subject,
    outside: End,
    are_authenticated: bool,
}

impl BroadcastGuard {
    pub fn new(subject: Subject, outside: End, setup: &Setup) -> BroadcastGuard {
        let are_authenticated = setup
            .dnp3(&subject.flow)
            .all(|(_, link)| link.protect == Protect::None || link.authenticates_broadcasts());
        BroadcastGuard { subject, outside, are_authenticated }
    }
}

impl Stage<Vec<u8>> for BroadcastGuard {
    fn receive(&mut self, from: End, datagram: Vec<u8>, turn: &mut Turn<'_, Vec<u8>>) {
        if from != self.outside || self.are_authenticated && holds_only_broadcasts(&datagram) {
            return turn.send(from.other(), datagram);
        }
        turn.record.deny(Reason::Unprotected, turn.now, || {
            let detail = self.subject.detail(from, Reason::Unprotected.into());
            detail.fix("an IP broadcast cannot be sealed: set broadcast = \"sab\" at both ends")
        });
    }
}

fn holds_only_broadcasts(mut bytes: &[u8]) -> bool {
    while let Ok(Some(frame)) = Frame::parse(bytes)
        && is_broadcast(frame.header.destination)
    {
        bytes = &bytes[frame.bytes.len()..];
    }
    bytes.is_empty()
}
