//! One conversation at the outstation's appliance, and the two unicast modes.

use std::collections::VecDeque;

use baywall_common::{Nanos, SECOND};

use super::link::Link;
use super::{Check, Verifier};
use crate::auth::Reason;
use crate::auth::crypto::Nonce;
use crate::auth::objects::{Envelope, Message};
use crate::auth::route::{Medium, Route};
use crate::auth::step::{self, Step};
use crate::dnp3::Fragment;
use crate::keys::random;
use crate::policy::Authenticate;
use crate::record::Record;
use crate::stage::{End, NEVER};
use crate::wire::dnp3::app::{AUTHENTICATE_REQUEST, AUTHENTICATE_REQUEST_NO_ACK};
use crate::wire::dnp3::link::is_broadcast;

const REPLY_TIMEOUT: Nanos = 3 * SECOND;
/// Several, so that an injected request does not displace a real one.
const MAX_CHALLENGED: usize = 32;

#[derive(Clone, Hash)]
pub struct Conversation {
    pub route: Route,
    /// Oldest first.
    challenged: VecDeque<Challenged>,
}

#[derive(Clone, Hash)]
struct Challenged {
    request: Fragment,
    number: u32,
    challenge: Vec<u8>,
    until: Nanos,
}

impl Conversation {
    pub fn open(verifier: &mut Verifier, route: Route) -> Conversation {
        route.links.iter().for_each(|&place| verifier.links[place].is_used = true);
        Conversation { route, challenged: VecDeque::new() }
    }

    pub fn receive(
        &mut self,
        verifier: &mut Verifier,
        from: End,
        fragment: Fragment,
        step: &mut Step,
    ) {
        self.poll(verifier, step);
        if from == End::Server {
            return step.turn.send(End::Client, fragment);
        }
        let mut places = self.route.links.iter().copied();
        if is_broadcast(fragment.destination) {
            let hears = |place: &usize| verifier.links[*place].terms.hears(fragment.source);
            let links: Vec<usize> = places.filter(hears).collect();
            if links.is_empty() {
                return step.turn.send(End::Server, fragment);
            }
            return verifier.hear_broadcast(&links, &fragment, step);
        }
        if let Some(place) = self.find(verifier, &fragment) {
            return self.hear_request(verifier, place, fragment, step);
        }
        match places.find(|&place| step::evades(&verifier.links[place].terms.link, &fragment)) {
            Some(place) => verifier.links[place].refuse(Reason::Unsigned, 0, &fragment, step),
            None => step.turn.send(End::Server, fragment),
        }
    }

    pub fn deadline(&self) -> Nanos {
        self.challenged.front().map_or(NEVER, |first| first.until)
    }

    pub fn poll(&mut self, verifier: &Verifier, step: &mut Step) {
        let late = self.challenged.partition_point(|challenged| challenged.until <= step.now());
        self.abandon(verifier, late, step.turn.now, step.turn.record);
    }

    pub fn close(&mut self, verifier: &Verifier, now: Nanos, record: &mut Record) {
        self.abandon(verifier, self.challenged.len(), now, record);
    }

    fn hear_request(
        &mut self,
        verifier: &mut Verifier,
        place: usize,
        request: Fragment,
        step: &mut Step,
    ) {
        let link = &mut verifier.links[place];
        let mode = link.terms.link.authenticate;
        let function = step::function(&request);
        let (number, outcome) =
            if matches!(function, Some(AUTHENTICATE_REQUEST | AUTHENTICATE_REQUEST_NO_ACK)) {
                self.hear_message(verifier, place, &request, step)
            } else if mode == Authenticate::None || !step::is_critical(&request) {
                // Nothing tells a UDP signer of a restart, and it would lose its next control.
                if mode == Authenticate::Aggressive
                    && self.route.medium == Medium::Datagrams
                    && link.is_forgotten(step.now())
                {
                    link.send_error(Reason::NoKey, 0, &request, step);
                }
                return step.turn.send(End::Server, request);
            } else if let Some(envelope) = Envelope::parse(request.bytes()) {
                (envelope.number, verifier.hear_aggressive(place, envelope, &request, step))
            } else {
                (0, self.challenge(link, &request, step))
            };
        if let Err(reason) = outcome {
            verifier.links[place].refuse(reason, number, &request, step);
        }
        let excess = self.challenged.len().saturating_sub(MAX_CHALLENGED);
        self.abandon(verifier, excess, step.turn.now, step.turn.record);
    }

    /// Takes an authentication request, and gives its sequence number with the outcome.
    fn hear_message(
        &mut self,
        verifier: &mut Verifier,
        place: usize,
        fragment: &Fragment,
        step: &mut Step,
    ) -> (u32, Result<(), Reason>) {
        let link = &mut verifier.links[place];
        match Message::parse(fragment.bytes()) {
            Some(message) if message.user() != link.terms.user() => (0, Err(Reason::UnknownUser)),
            Some(Message::StatusRequest { .. }) => {
                link.send_status(fragment, step);
                (0, Ok(()))
            }
            Some(Message::Change { number, data, .. }) => {
                (number, link.change_keys(number, data, fragment, step))
            }
            Some(Message::Reply { number, tag, .. }) => {
                (number, self.hear_reply(verifier, place, number, tag, step))
            }
            _ => (0, Err(Reason::Malformed)),
        }
    }

    fn challenge(
        &mut self,
        link: &mut Link,
        request: &Fragment,
        step: &mut Step,
    ) -> Result<(), Reason> {
        link.session(step.now()).ok_or(Reason::NoKey)?;
        link.number = link.number.wrapping_add(1);
        let (number, user, mac) = (link.number, link.terms.user(), link.terms.mac().code());
        let data = &random::<16>(step.entropy);
        let challenge =
            Message::Challenge { number, user, mac, data }.to_bytes(step::sequence(request));
        step.turn.send(End::Client, link.terms.response(challenge.clone()));
        let (request, until) = (request.clone(), step.now() + REPLY_TIMEOUT);
        self.challenged.push_back(Challenged { request, number, challenge, until });
        Ok(())
    }

    /// A bad reply ends its challenge, so a tag cannot be guessed at.
    fn hear_reply(
        &mut self,
        verifier: &mut Verifier,
        place: usize,
        number: u32,
        tag: &[u8],
        step: &mut Step,
    ) -> Result<(), Reason> {
        let (now, terms) = (step.now(), verifier.links[place].terms.clone());
        let is_meant = |Challenged { request, number: ours, .. }: &Challenged| {
            *ours == number && terms.joins(request.source, request.destination)
        };
        let earlier = self.challenged.iter().position(is_meant).ok_or(Reason::Unexpected)?;
        let Challenged { request, challenge, .. } =
            self.challenged.remove(earlier).ok_or(Reason::Unexpected)?;
        let session = verifier.links[place].session(now).ok_or(Reason::NoKey)?;
        // A later request may have run on another of the link's conversations.
        let is_latest = session.answered.as_ref().is_none_or(|(_, latest)| number > *latest);
        if verifier.fails(Check::Index, is_latest) {
            return Err(Reason::Replay);
        }
        let (key, covered) = (&session.control, [&challenge, request.bytes()]);
        if verifier.fails(Check::Mac, key.verifies(terms.mac(), Nonce::of(number), &covered, tag)) {
            return Err(Reason::BadMac);
        }
        // A request that was held back must not run after this one.
        self.abandon(verifier, earlier, now, step.turn.record);
        verifier.links[place].accept(challenge, number, request.bytes().to_vec(), step);
        Ok(())
    }

    /// Gives up on the oldest `count` of the challenged requests.
    fn abandon(&mut self, verifier: &Verifier, count: usize, now: Nanos, record: &mut Record) {
        for _ in 0..count {
            let Some(Challenged { request, .. }) = self.challenged.pop_front() else { break };
            let place = self.find(verifier, &request);
            let terms = place.map_or(&self.route.first, |place| &verifier.links[place].terms);
            step::deny(record, now, &terms.link, Reason::Unanswered, &request);
        }
    }

    fn find(&self, verifier: &Verifier, request: &Fragment) -> Option<usize> {
        let mut places = self.route.links.iter().copied();
        places.find(|&place| verifier.links[place].terms.joins(request.source, request.destination))
    }
}

impl Verifier {
    fn hear_aggressive(
        &mut self,
        place: usize,
        envelope: Envelope<'_>,
        fragment: &Fragment,
        step: &mut Step,
    ) -> Result<(), Reason> {
        let link = &self.links[place];
        let (mac, number) = (link.terms.mac(), envelope.number);
        if link.terms.link.authenticate != Authenticate::Aggressive {
            return Err(Reason::Unexpected);
        } else if envelope.user != link.terms.user() {
            return Err(Reason::UnknownUser);
        }
        let (request, tag) = envelope.open(mac.tag_len()).ok_or(Reason::Malformed)?;
        let session = link.session(step.now()).ok_or(Reason::NoKey)?;
        let (challenge, latest) = session.answered.as_ref().ok_or(Reason::Unexpected)?;
        if self.fails(Check::Index, number > *latest) {
            return Err(Reason::Replay);
        }
        let covered = [challenge, &fragment.bytes()[..fragment.bytes().len() - tag.len()]];
        if self.fails(Check::Mac, session.control.verifies(mac, Nonce::of(number), &covered, tag)) {
            return Err(Reason::BadMac);
        }
        let challenge = challenge.clone();
        self.links[place].accept(challenge, number, request, step);
        Ok(())
    }
}

impl Link {
    /// Hands on a verified request.
    fn accept(&mut self, challenge: Vec<u8>, number: u32, request: Vec<u8>, step: &mut Step) {
        if let Some(session) = self.session_mut(step.now()) {
            session.answered = Some((challenge, number));
        }
        self.number = self.number.max(number);
        self.counts.requests += 1;
        step.turn.send(End::Server, self.terms.request(request));
    }
}
