//! Keys that a verifier holds, as the signer knows them, and the two unicast modes under them.

use baywall_common::Nanos;

use crate::auth::chain::{Position, Scheme};
use crate::auth::crypto::{Key, Nonce};
use crate::auth::objects::{Envelope, Message};
use crate::auth::terms::{Terms, UpdateKey};
use crate::auth::update::Grant;
use crate::policy::Authenticate;
use crate::wire::dnp3::app::SEQUENCE;

#[derive(Clone, Hash)]
pub struct Keys {
    /// When they were sent.
    pub since: Nanos,
    pub under: UpdateKey,
    /// Where the verifier stands on each chain that it has.
    positions: Vec<Position>,
    control: Key,
    /// The highest challenge sequence number used. It only rises, so no GMAC nonce repeats.
    number: Option<u32>,
    /// The latest challenge that was answered.
    challenge: Option<Answered>,
}

#[derive(Clone, Hash)]
struct Answered {
    fragment: Vec<u8>,
    /// The outstation has responded, so the verifier took the reply.
    is_accepted: bool,
}

impl Keys {
    pub fn new(grant: &Grant, under: &UpdateKey, since: Nanos) -> Keys {
        let positions = grant.anchors.iter().map(|anchor| anchor.position).collect();
        let (under, control) = (under.clone(), grant.control.clone());
        Keys { since, under, positions, control, number: None, challenge: None }
    }

    pub fn has_chain(&self, chain: Position) -> bool {
        self.positions.iter().any(|position| position.is_on(chain))
    }

    pub fn reach(&self, scheme: Scheme, broadcast: Position) -> bool {
        self.positions.iter().any(|&position| scheme.reaches(position, broadcast))
    }

    /// Notes a broadcast that was sent to the verifier.
    pub fn advance(&mut self, scheme: Scheme, broadcast: Position) {
        if let Some(position) = self.positions.iter_mut().find(|it| scheme.reaches(**it, broadcast))
        {
            *position = broadcast;
        }
    }

    /// The reply to a challenge, or `None` if these keys have used its number.
    pub fn reply(
        &mut self,
        terms: &Terms,
        number: u32,
        challenge: &[u8],
        request: &[u8],
    ) -> Option<Vec<u8>> {
        if self.number.is_some_and(|used| number <= used) {
            return None;
        }
        self.number = Some(number);
        self.challenge = Some(Answered { fragment: challenge.to_vec(), is_accepted: false });
        let tag = self.control.tag(terms.mac(), Nonce::of(number), &[challenge, request]);
        Some(Message::Reply { number, user: terms.user(), tag: &tag }.to_bytes(request[0]))
    }

    /// Notes the control byte of a response from the outstation.
    pub fn hear_response(&mut self, control: u8) {
        if let Some(answered) = &mut self.challenge {
            let differences = answered.fragment[0] ^ control;
            answered.is_accepted |= differences & SEQUENCE == 0;
        }
    }

    /// Has the next request challenged, since the verifier may hold another challenge.
    pub fn forget_challenge(&mut self) {
        self.challenge = None;
    }

    /// The request in aggressive mode, or `None` if it has to be challenged.
    pub fn aggressive(&mut self, terms: &Terms, request: &[u8]) -> Option<Vec<u8>> {
        let is_allowed = terms.link.authenticate == Authenticate::Aggressive;
        let challenge = self.challenge.as_ref().filter(|it| it.is_accepted && is_allowed)?;
        let number = self.number?.checked_add(1)?;
        self.number = Some(number);
        let bytes = Envelope::begin(request, number, terms.user(), terms.mac().tag_len());
        let tag = self.control.tag(terms.mac(), Nonce::of(number), &[&challenge.fragment, &bytes]);
        Some([bytes, tag].concat())
    }
}
