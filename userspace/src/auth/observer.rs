//! Authenticated links in monitor mode and in captures, where there are no keys.
//!
//! The authentication objects are taken off unverified, so that the object rules judge the plain
//! request. What carries none is reported, if a verifier would have seen it so.

use baywall_common::{Nanos, Port};

use super::Reason;
use super::chain::Scheme;
use super::objects::{Envelope, Message};
use super::step;
use crate::dnp3::Fragment;
use crate::policy::{Authenticate, Dnp3};
use crate::record::Record;
use crate::stage::{End, Stage, Turn};
use crate::wire::dnp3::app::RESPONSE;
use crate::wire::dnp3::link::is_broadcast;

/// Stands on one side of the rules, and reads what comes in on that side.
pub struct Observer {
    side: End,
    links: Vec<Dnp3>,
    master_port: Option<Port>,
    /// A plain critical request whose reply has not been seen, with the place of its link.
    unproven: Option<(usize, Fragment)>,
}

impl Observer {
    pub fn new(side: End, links: Vec<Dnp3>, master_port: Option<Port>) -> Observer {
        Observer { side, links, master_port, unproven: None }
    }

    fn hear_request(&mut self, request: Fragment, turn: &mut Turn<'_, Fragment>) {
        if let Some(place) = self.links.iter().position(|link| step::evades(link, &request)) {
            return self.refuse(place, Reason::Unsigned, request, turn);
        }
        let is_broadcast = is_broadcast(request.destination);
        let place = self.links.iter().position(|link| {
            let is_meant = link.outstation.address == request.destination;
            link.master.address == request.source
                && if is_broadcast { link.authenticates_broadcasts() } else { is_meant }
        });
        let Some(place) = place else { return turn.send(End::Server, request) };
        if let Some(message) = Message::parse(request.bytes()) {
            self.unproven.take_if(|_| matches!(message, Message::Reply { .. }));
            return;
        }
        let link = &self.links[place];
        if !is_broadcast
            && (link.authenticate == Authenticate::None || !step::is_critical(&request))
        {
            return turn.send(End::Server, request);
        }
        let len = if is_broadcast { Scheme::of(link).proof_len() } else { link.auth.mac.tag_len() };
        let flaw = match Envelope::parse(request.bytes()).map(|envelope| envelope.open(len)) {
            Some(Some((plain, _))) => {
                let plain = Fragment::new(request.source, request.destination, plain);
                return turn.send(End::Server, plain);
            }
            Some(None) => Reason::Malformed,
            None if is_broadcast => Reason::Unsigned,
            None => {
                self.close(turn.now, turn.record);
                self.unproven = Some((place, request.clone()));
                return turn.send(End::Server, request);
            }
        };
        self.refuse(place, flaw, request, turn);
    }

    /// The rules still judge a request that does not count as denied.
    fn refuse(&self, place: usize, flaw: Reason, request: Fragment, turn: &mut Turn<'_, Fragment>) {
        if !self.report(place, flaw, &request, turn.now, turn.record) {
            turn.send(End::Server, request);
        }
    }

    /// True if it counts as denied. Inside, a master's requests are plain by design; and where
    /// nothing says which side this is, it may be that one.
    fn report(
        &self,
        place: usize,
        reason: Reason,
        request: &Fragment,
        now: Nanos,
        record: &mut Record,
    ) -> bool {
        let detail = || step::describe(&self.links[place], reason, request);
        match self.master_port {
            Some(Port::Outside) => record.deny(reason, now, detail),
            Some(Port::Inside) => {}
            None => record.alert(reason, now, detail),
        }
        self.master_port == Some(Port::Outside)
    }
}

impl Stage<Fragment> for Observer {
    fn receive(&mut self, from: End, fragment: Fragment, turn: &mut Turn<'_, Fragment>) {
        let is_ours = |link: &Dnp3| link.outstation.address == fragment.source;
        match (self.side, from) {
            (End::Client, End::Client) => return self.hear_request(fragment, turn),
            (End::Server, End::Server)
                if Message::parse(fragment.bytes()).is_some() && self.links.iter().any(is_ours) =>
            {
                return;
            }
            (End::Client, End::Server) if step::function(&fragment) == Some(RESPONSE) => {
                self.close(turn.now, turn.record);
            }
            _ => {}
        }
        turn.send(from.other(), fragment);
    }

    fn close(&mut self, now: Nanos, record: &mut Record) {
        if let Some((place, request)) = self.unproven.take() {
            self.report(place, Reason::Unsigned, &request, now, record);
        }
    }
}
