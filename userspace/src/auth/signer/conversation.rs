//! One conversation at the master's appliance. Requests leave in the order in which they came.

use std::collections::VecDeque;
use std::sync::Arc;

use baywall_common::{MILLISECOND, Nanos};

use super::group::Signed;
use super::link::Link;
use super::{MAX_WAIT, Signer};
use crate::auth::Reason;
use crate::auth::chain::Position;
use crate::auth::objects::Message;
use crate::auth::reason::Alert;
use crate::auth::route::{Medium, Route};
use crate::auth::step::{self, Step};
use crate::dnp3::Fragment;
use crate::policy::{Authenticate, Protect};
use crate::record::Record;
use crate::stage::{End, NEVER};
use crate::wire::dnp3::app::{
    AUTHENTICATE_REQUEST, AUTHENTICATE_REQUEST_NO_ACK, AUTHENTICATE_RESPONSE, CONFIRM, RESPONSE,
};
use crate::wire::dnp3::link::is_broadcast;

/// With this many requests waiting, the master's TCP window closes.
const BUSY: usize = 32;
/// The bytes of requests that may wait, each counted with `OVERHEAD` more.
const MAX_BYTES: usize = 1 << 20;
const OVERHEAD: usize = 256;
/// Keys may be agreed on another conversation, which cannot wake this one. So while a request
/// waits, this one looks again at these intervals.
const LOOK_AGAIN: Nanos = 50 * MILLISECOND;
const LOOK_AGAIN_FOR_BROADCAST: Nanos = MILLISECOND;
/// The broadcast address that asks for no confirmation.
const EVERYONE: u16 = 0xfffd;

#[derive(Clone, Hash)]
pub struct Conversation {
    pub route: Route,
    id: u64,
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
    /// When to look at `waiting` again.
    due: Nanos,
}

#[derive(Clone, Hash)]
struct Waiting {
    request: Fragment,
    until: Nanos,
    need: Need,
}

#[derive(Clone, Hash)]
enum Need {
    /// Only its turn.
    Nothing,
    /// The keys of its link.
    Session,
    /// It has been sent, and its challenge has not come.
    Challenge,
    /// Verifiers that can check it.
    Chain(Arc<Signed>),
}

impl Conversation {
    pub fn open(signer: &mut Signer, route: Route, id: u64) -> Conversation {
        for &place in &route.links {
            let (link, group) = signer.link_and_group(place);
            link.is_used = true;
            if route.medium == Medium::Connection {
                link.connect(id, group);
            }
        }
        Conversation { route, id, waiting: VecDeque::new(), waiting_bytes: 0, due: NEVER }
    }

    pub fn receive(&mut self, signer: &mut Signer, from: End, fragment: Fragment, step: &mut Step) {
        match from {
            End::Client => self.hear_master(signer, fragment, step),
            End::Server => self.hear_outstation(signer, fragment, step),
        }
        self.poll(signer, step);
    }

    pub fn deadline(&self, signer: &Signer) -> Nanos {
        let links = self.route.links.iter().map(|&place| &signer.links[place]);
        let deadlines = links.filter(|link| self.updates(link)).map(|link| {
            let group = link.group.map(|group| &signer.groups[group]);
            if self.takes_over(link) { 0 } else { link.deadline(group, !self.waiting.is_empty()) }
        });
        deadlines.fold(self.due, Nanos::min)
    }

    pub fn poll(&mut self, signer: &mut Signer, step: &mut Step) {
        self.release(signer, step);
        if self.update_keys(signer, step) {
            self.release(signer, step);
        }
        let is_broadcast = self.route.medium == Medium::Broadcast;
        let pause = if is_broadcast { LOOK_AGAIN_FOR_BROADCAST } else { LOOK_AGAIN };
        self.due = self.waiting.front().map_or(NEVER, |first| first.until.min(step.now() + pause));
    }

    pub fn is_ready(&self) -> bool {
        self.waiting.len() < BUSY
    }

    pub fn close(&mut self, signer: &mut Signer, now: Nanos, record: &mut Record) {
        while !self.waiting.is_empty() {
            self.abandon_first(signer, now, record);
        }
        for &place in &self.route.links {
            signer.links[place].carrier.take_if(|carrier| *carrier == self.id);
        }
    }

    fn hear_master(&mut self, signer: &mut Signer, request: Fragment, step: &mut Step) {
        let Some(function) = step::function(&request) else {
            return step.turn.send(End::Server, request);
        };
        if is_broadcast(request.destination) {
            return self.broadcast(signer, request, step);
        }
        let Some(place) = self.find(signer, request.source, request.destination) else {
            return self.enqueue(signer, request, Need::Nothing, step);
        };
        let link = &mut signer.links[place];
        if self.route.medium == Medium::Connection {
            link.carrier = Some(self.id);
        }
        let is_checked = link.terms.link.authenticate != Authenticate::None;
        match function {
            AUTHENTICATE_REQUEST | AUTHENTICATE_REQUEST_NO_ACK => {
                step.deny(&link.terms, Reason::Unexpected, &request);
            }
            // An outstation holds its events until it has this, so it waits behind nothing.
            CONFIRM => step.turn.send(End::Server, request),
            _ if is_checked && step::is_critical(&request) => {
                self.enqueue(signer, request, Need::Session, step);
            }
            _ => self.enqueue(signer, request, Need::Nothing, step),
        }
    }

    /// A broadcast is signed as it comes, so that a copy that has to wait shares its index with
    /// those that do not.
    fn broadcast(&mut self, signer: &mut Signer, request: Fragment, step: &mut Step) {
        let mut groups = Vec::new();
        for link in self.route.links.iter().map(|&place| &signer.links[place]) {
            let group = link.group.filter(|_| link.terms.hears(request.source));
            groups.extend(group.filter(|group| !groups.contains(group)));
        }
        let is_plain_too = self.route.plain_masters.contains(&request.source);
        if groups.is_empty() || is_plain_too {
            self.enqueue(signer, request.clone(), Need::Nothing, step);
        }
        for group in groups {
            let signed = self.sign(signer, group, &request, step);
            self.enqueue(signer, request.clone(), Need::Chain(signed), step);
        }
    }

    /// Signs a broadcast for one group. If it has room to wait, the group's links are then owed it.
    fn sign(
        &self,
        signer: &mut Signer,
        group: usize,
        request: &Fragment,
        step: &mut Step,
    ) -> Arc<Signed> {
        let Signer { links, groups } = signer;
        let members = self.route.links.iter().filter(|&&it| links[it].group == Some(group));
        let had = members.filter_map(|&place| links[place].had);
        let latest = had.reduce(|one, other| if one.is_at_or_before(other) { other } else { one });
        let is_new = |position: Position| latest.is_none_or(|it| !position.is_at_or_before(it));
        let signed = groups[group].sign(request, is_new, step.now(), step.entropy);
        let has_room = self.has_room();
        for &place in &self.route.links {
            let link = &mut links[place];
            if link.group == Some(group) {
                link.had = Some(signed.position);
                if has_room {
                    link.owe(&signed);
                }
            }
        }
        signed
    }

    fn hear_outstation(&mut self, signer: &mut Signer, fragment: Fragment, step: &mut Step) {
        let Some(place) = self.find(signer, fragment.destination, fragment.source) else {
            return step.turn.send(End::Client, fragment);
        };
        let (link, group) = signer.link_and_group(place);
        let function = step::function(&fragment);
        if function != Some(AUTHENTICATE_RESPONSE) {
            if let Some(keys) = link.keys_mut().filter(|_| function == Some(RESPONSE)) {
                keys.hear_response(fragment.bytes()[0]);
            }
            return step.turn.send(End::Client, fragment);
        }
        let outcome = match Message::parse(fragment.bytes()) {
            Some(Message::Error { number, text, .. }) => {
                self.hear_error(link, number, Reason::named(text), &fragment, step);
                Ok(())
            }
            Some(message) if message.user() != link.terms.user() => Err(Reason::UnknownUser),
            Some(Message::Status(status)) => link.hear_status(status, group, step),
            Some(Message::Challenge { number, .. }) => self.answer(link, number, &fragment, step),
            _ => Err(Reason::Malformed),
        };
        if let Err(reason) = outcome {
            step.deny(&link.terms, reason, &fragment);
        }
    }

    /// A request gets one reply, so it runs once however often it is copied.
    fn answer(
        &mut self,
        link: &mut Link,
        number: u32,
        challenge: &Fragment,
        step: &mut Step,
    ) -> Result<(), Reason> {
        let first = self.challenged_by(challenge).ok_or(Reason::Unexpected)?;
        let (terms, request) = (link.terms.clone(), first.request.bytes());
        let keys = link.keys_mut();
        match keys.and_then(|keys| keys.reply(&terms, number, challenge.bytes(), request)) {
            Some(reply) => {
                step.turn.send(End::Server, terms.request(reply));
                link.counts.requests += 1;
                self.pop();
            }
            None => {
                link.drop_keys();
                first.need = Need::Session;
            }
        }
        Ok(())
    }

    fn hear_error(
        &mut self,
        link: &mut Link,
        number: u32,
        reason: Option<Reason>,
        error: &Fragment,
        step: &mut Step,
    ) {
        step.turn.record.alert(Alert::Refused, step.turn.now, || {
            let why = reason.map_or("it gave no known reason", Reason::meaning);
            let message = format!("the outstation's appliance refused a message: {why}");
            link.terms.detail(message).source(link.terms.link.outstation.ip)
        });
        let reason = reason.unwrap_or(Reason::BadMac);
        link.hear_error(reason, number, step);
        // It had no reply, so it cannot have run, and it is safe to send again.
        if let Some(first) = self.challenged_by(error).filter(|_| reason.asks_for_keys()) {
            first.need = Need::Session;
        }
    }

    /// The request that waits for its challenge, if this response is about it.
    fn challenged_by(&mut self, response: &Fragment) -> Option<&mut Waiting> {
        self.waiting.front_mut().filter(|Waiting { request, need, .. }| {
            matches!(need, Need::Challenge)
                && (request.source, request.destination) == (response.destination, response.source)
                && step::sequence(request) == step::sequence(response)
        })
    }

    /// Sends what can go, and gives up on what has waited too long.
    fn release(&mut self, signer: &mut Signer, step: &mut Step) {
        while let Some(first) = self.waiting.front() {
            let is_late = first.until <= step.now();
            let is_sent = match &first.need {
                Need::Nothing => {
                    step.turn.send(End::Server, first.request.clone());
                    true
                }
                Need::Session if !is_late => self.send_critical(signer, step),
                Need::Chain(signed) if !is_late => self.send_broadcast(signer, signed, step),
                _ => false,
            };
            if is_sent {
                self.pop();
            } else if is_late || self.is_first_forfeit(signer) {
                self.abandon_first(signer, step.turn.now, step.turn.record);
            } else {
                break;
            }
        }
    }

    /// True if the first request is done with.
    fn send_critical(&mut self, signer: &mut Signer, step: &mut Step) -> bool {
        let request = &self.waiting[0].request;
        let Some(place) = self.find(signer, request.source, request.destination) else {
            return false;
        };
        let link = &mut signer.links[place];
        let terms = link.terms.clone();
        let Some(keys) = link.session(step.now()) else { return false };
        if let Some(bytes) = keys.aggressive(&terms, request.bytes()) {
            step.turn.send(End::Server, terms.request(bytes));
            link.counts.requests += 1;
            return true;
        }
        step.turn.send(End::Server, terms.request(request.bytes().to_vec()));
        self.waiting[0].need = Need::Challenge;
        false
    }

    /// A broadcast waits for no link whose key change has failed. Sent to a broadcast address, it
    /// goes even if all have failed: a verifier that hears it then asks for its key.
    fn send_broadcast(&self, signer: &mut Signer, signed: &Signed, step: &mut Step) -> bool {
        let mut is_heard = self.route.medium == Medium::Broadcast;
        for link in self.route.links.iter().map(|&place| &signer.links[place]) {
            if link.is_owed(signed) {
                let can_take = link.can_take(signed, step.now());
                if !can_take && link.failure.is_none() {
                    return false;
                }
                is_heard |= can_take;
            }
        }
        if is_heard {
            step.turn.send(End::Server, signed.fragment.clone());
            for &place in &self.route.links {
                let link = &mut signer.links[place];
                if let Some(signed) = link.settle(signed) {
                    link.note_sent(signed);
                }
            }
        }
        is_heard
    }

    /// Whether the first is a broadcast that no link may be given the key for.
    fn is_first_forfeit(&self, signer: &Signer) -> bool {
        let Need::Chain(signed) = &self.waiting[0].need else { return false };
        !self.route.links.iter().any(|&place| signer.links[place].is_owed(signed))
    }

    /// Begins the key updates that are due, and says whether any was.
    fn update_keys(&self, signer: &mut Signer, step: &mut Step) -> bool {
        let mut requests = Vec::new();
        for &place in &self.route.links {
            let (link, group) = signer.link_and_group(place);
            let is_due = self.updates(link) && link.poll(group, !self.waiting.is_empty(), step);
            if is_due || self.takes_over(link) {
                link.is_asked_in_vain = self.misses_tunnel(link);
                let bytes = Message::StatusRequest { user: link.terms.user() }.to_bytes(0);
                let mut request = link.terms.request(bytes);
                if self.route.medium == Medium::Broadcast {
                    request = Fragment::new(request.source, EVERYONE, request.bytes().to_vec());
                }
                if !requests.contains(&request) {
                    requests.push(request);
                }
            }
        }
        let is_any = !requests.is_empty();
        step.turn.sent.extend(requests.into_iter().map(|request| (End::Server, request)));
        is_any
    }

    /// Whether the link's key updates begin on this conversation.
    fn updates(&self, link: &Link) -> bool {
        match self.route.medium {
            Medium::Connection => {
                link.carrier.is_none_or(|carrier| carrier == self.id) || !self.waiting.is_empty()
            }
            Medium::Datagrams => true,
            // One dead outstation must not have all the others asked again and again.
            Medium::Broadcast => {
                let is_worthwhile = !self.misses_tunnel(link) || !self.waiting.is_empty();
                link.group.is_some() && link.failure.is_none() && is_worthwhile
            }
        }
    }

    /// A broadcast goes outside a link's DNPsec tunnel, so the answer to it is refused. That
    /// answer still wakes the link's own conversation, which then asks again through the tunnel.
    fn misses_tunnel(&self, link: &Link) -> bool {
        self.route.medium == Medium::Broadcast && link.terms.link.protect != Protect::None
    }

    fn takes_over(&self, link: &Link) -> bool {
        self.route.medium == Medium::Datagrams && link.is_asked_in_vain
    }

    fn enqueue(&mut self, signer: &Signer, request: Fragment, need: Need, step: &mut Step) {
        if !self.has_room() {
            return self.deny(signer, Reason::QueueFull, &request, step.turn.now, step.turn.record);
        }
        self.waiting_bytes += request.bytes().len() + OVERHEAD;
        self.waiting.push_back(Waiting { request, until: step.now() + MAX_WAIT, need });
    }

    fn has_room(&self) -> bool {
        self.waiting_bytes < MAX_BYTES
    }

    fn pop(&mut self) -> Option<Waiting> {
        let first = self.waiting.pop_front()?;
        self.waiting_bytes -= first.request.bytes().len() + OVERHEAD;
        Some(first)
    }

    fn abandon_first(&mut self, signer: &mut Signer, now: Nanos, record: &mut Record) {
        let Some(Waiting { request, need, .. }) = self.pop() else { return };
        if let Need::Chain(signed) = &need {
            for &place in &self.route.links {
                signer.links[place].settle(signed);
            }
        }
        let is_sent = matches!(need, Need::Challenge);
        let reason = if is_sent { Reason::Unanswered } else { Reason::NoKey };
        self.deny(signer, reason, &request, now, record);
    }

    fn deny(
        &self,
        signer: &Signer,
        reason: Reason,
        request: &Fragment,
        now: Nanos,
        record: &mut Record,
    ) {
        let place = self.find(signer, request.source, request.destination);
        let link = place.map_or(&self.route.first.link, |place| &signer.links[place].terms.link);
        step::deny(record, now, link, reason, request);
    }

    fn find(&self, signer: &Signer, master: u16, outstation: u16) -> Option<usize> {
        let mut places = self.route.links.iter().copied();
        places.find(|&place| signer.links[place].terms.joins(master, outstation))
    }
}
