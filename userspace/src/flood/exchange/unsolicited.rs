//! Unsolicited responses. Once one has been split, each leg has its own sequence numbers.

use super::{Exchange, Release, Step};
use crate::dnp3::Fragment;
use crate::flood::backlog::Tag;
use crate::flood::events::Event;
use crate::stage::{End, NEVER};
use crate::wire::dnp3::app::{Apdu, CON, FIN, FIR, SEQUENCE, UNS, UNSOLICITED_RESPONSE, after};

#[derive(Default)]
pub struct Unsolicited {
    /// The source has sent events unasked, and the aggregator has not told it to stop. Held events
    /// may then go the same way, however they came.
    pub is_enabled: bool,
    /// The number of the last response to the aggregator.
    sequence: Option<u8>,
    is_renumbered: bool,
    /// The numbers of a null response that awaits its confirm: the aggregator's, and the source's.
    null: Option<(u8, u8)>,
}

impl Unsolicited {
    pub fn is_in_step(&self) -> bool {
        !self.is_renumbered
    }

    /// The number for a response that passes whole with the source's number, or for a piece.
    fn number(&mut self, original: Option<u8>) -> u8 {
        self.is_renumbered |= original.is_none();
        let next = self.sequence.map_or(0, after);
        *self.sequence.insert(original.filter(|_| !self.is_renumbered).unwrap_or(next))
    }
}

impl Exchange {
    pub(super) fn unsolicited_response(
        &mut self,
        fragment: &Fragment,
        response: &Apdu<'_>,
        events: Vec<Event>,
        step: &mut Step,
    ) {
        let own = response.sequence();
        self.unsolicited.sequence.get_or_insert(own.wrapping_sub(1) & SEQUENCE);
        if events.is_empty() {
            return self.pass_null(fragment, response, step);
        }
        (self.unsolicited.is_enabled, self.unsolicited.null) = (true, None);
        let intake = self.admit(response, events, step);

        // The source's retries are the clock for ours. The same bytes again are no new events.
        if self.has_stale_piece(step.turn.now) {
            match self.piece.as_mut().filter(|piece| piece.tag & UNS != 0) {
                Some(piece) => {
                    piece.sent_at = step.turn.now;
                    step.turn.send(End::Client, piece.fragment.clone());
                }
                None => self.recall(),
            }
        } else if intake.is_alone {
            let release = self.release(0, step);
            if release.count == intake.count {
                let number = self.unsolicited.number(Some(own));
                self.send_piece(renumbered(fragment, number), &release, step);
            } else {
                self.send_unsolicited(&release, step);
            }
        }
    }

    /// Sends what the share allows of the waiting events.
    pub(super) fn push(&mut self, step: &mut Step) {
        while self.unsolicited.is_enabled && self.retry_at == NEVER {
            let release = self.release(0, step);
            if !self.send_unsolicited(&release, step) {
                break;
            }
        }
    }

    pub(super) fn null_confirmed(&mut self, confirm: &Fragment, tag: Tag, step: &mut Step) -> bool {
        let null = self.unsolicited.null.take_if(|(number, _)| UNS | *number == tag);
        null.inspect(|(_, own)| self.send_confirm(UNS | own, Some(confirm), step)).is_some()
    }

    /// A null response announces a start. It takes no room in the buffer, so it does not queue.
    fn pass_null(&mut self, fragment: &Fragment, response: &Apdu<'_>, step: &mut Step) {
        let own = response.sequence();
        self.backlog.withdraw(true);
        // Its number must not be that of a piece, or one confirm would do for both.
        self.unsolicited.is_renumbered |= self.piece.is_some();
        let number = match self.unsolicited.null {
            Some((number, retried)) if retried == own => number,
            _ => self.unsolicited.number(Some(own)),
        };
        self.unsolicited.null = response.has(CON).then_some((number, own));
        step.turn.send(End::Client, renumbered(fragment, number));
    }

    fn send_unsolicited(&mut self, release: &Release, step: &mut Step) -> bool {
        if release.count > 0 {
            let confirm = if release.wants_confirm { CON } else { 0 };
            let control = FIR | FIN | UNS | confirm | self.unsolicited.number(None);
            let fragment = self.compose(control, UNSOLICITED_RESPONSE, &[&release.objects]);
            self.send_piece(fragment, release, step);
        }
        release.count > 0
    }
}

fn renumbered(fragment: &Fragment, number: u8) -> Fragment {
    match fragment.bytes() {
        [control, rest @ ..] if control & SEQUENCE != number => {
            let bytes = [&[control & !SEQUENCE | number], rest].concat();
            Fragment::new(fragment.source, fragment.destination, bytes)
        }
        _ => fragment.clone(),
    }
}
