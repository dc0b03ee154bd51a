//! What the signer and the verifier share: a turn with randomness, and the log's wording.

use baywall_common::Nanos;

use super::Reason;
use super::terms::Terms;
use crate::dnp3::Fragment;
use crate::keys::Entropy;
use crate::policy::{Authenticate, Dnp3};
use crate::record::{Detail, Record};
use crate::stage::Turn;
use crate::wire::dnp3::app::{CONFIRM, DELAY_MEASURE, READ, SEQUENCE};
use crate::wire::dnp3::link::SELF_ADDRESS;

pub struct Step<'a, 'b> {
    pub turn: &'a mut Turn<'b, Fragment>,
    pub entropy: &'a mut dyn Entropy,
}

impl Step<'_, '_> {
    pub fn now(&self) -> Nanos {
        self.turn.now
    }

    pub fn deny(&mut self, terms: &Terms, reason: Reason, fragment: &Fragment) {
        deny(self.turn.record, self.turn.now, &terms.link, reason, fragment);
    }
}

pub fn deny(record: &mut Record, now: Nanos, link: &Dnp3, reason: Reason, fragment: &Fragment) {
    record.deny(reason, now, || describe(link, reason, fragment));
}

pub fn describe(link: &Dnp3, reason: Reason, fragment: &Fragment) -> Detail {
    let (source, destination) = (fragment.source, fragment.destination);
    let sender = if source == link.master.address { link.master } else { link.outstation };
    let (function, meaning) = (function(fragment).unwrap_or_default(), reason.meaning());
    let message = format!("function {function} from address {source} to {destination}: {meaning}");
    let detail = Detail::new(message).rule(&link.name).source(sender.ip);
    Detail { fix: reason.fix().map(String::from), ..detail }
}

pub fn function(fragment: &Fragment) -> Option<u8> {
    fragment.bytes().get(1).copied()
}

pub fn sequence(fragment: &Fragment) -> u8 {
    fragment.bytes().first().map_or(0, |control| control & SEQUENCE)
}

/// Whatever is not known to change nothing. That is more than the standard's list, which leaves
/// out freezes, for one.
pub fn is_critical(fragment: &Fragment) -> bool {
    !matches!(function(fragment), None | Some(CONFIRM | READ | DELAY_MEASURE))
}

/// Whether it is a critical request that would get round this link's challenge, since any
/// outstation may take the self address for its own.
pub fn evades(link: &Dnp3, request: &Fragment) -> bool {
    request.destination == SELF_ADDRESS
        && link.authenticate != Authenticate::None
        && is_critical(request)
}
