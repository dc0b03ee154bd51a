//! DNPsec: DNP3 link frames, sealed across routers.
//!
//! Each conversation of a protected link has a [`Tunnel`] on its outside end, which agrees keys in
//! the conversation itself. The protocol is specified in `docs/dnpsec.md`.

mod broadcast;
mod gate;
mod outbox;
mod passive;
mod route;
mod session;
mod sessions;
#[cfg(any(test, feature = "internals"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod tunnel;

use std::collections::HashMap;
use std::sync::Arc;

use baywall_common::{Cause, Nanos};

use self::broadcast::BroadcastGuard;
use self::gate::Gate;
use self::passive::Unwrapper;
pub use self::route::TunnelStatus;
use self::route::{Route, Terms};
use self::tunnel::Tunnel;
use crate::policy::{Dnp3, Protect, Transport};
use crate::record::{Detail, Record};
use crate::stage::{End, Flow, Setup, Stage};
use crate::wire::dnpsec::Flaw;

baywall_common::reasons! {
    /// Why a frame of a protected DNP3 link was dropped, or raised an alert.
    Reason {
        Unprotected = "dnpsec.unprotected": "it came from outside as plain DNP3, but its link has protect",
        Malformed = "dnpsec.malformed": "it is not a whole DNPsec frame",
        Version = "dnpsec.unknown_version": "it is of a DNPsec version that this appliance does not speak",
        WrongMode = "dnpsec.wrong_mode": "it is sealed in a weaker mode than its link's protect",
        UnknownKey = "dnpsec.unknown_key": "it is sealed under a session that this conversation does not have",
        BadTag = "dnpsec.bad_tag": "its ICV is wrong: it was forged, altered or sealed in another conversation",
        Replayed = "dnpsec.replayed": "the same sealed frame has been accepted before",
        TooLate = "dnpsec.too_late": "it was sealed more than max_delay ago, or too many frames have overtaken it",
        NoKey = "dnpsec.no_key": "it must be sealed, and no keys were agreed with the far end in time",
        Unacknowledged = "dnpsec.unacknowledged": "the far end did not acknowledge a sealed frame, which may be lost",
        NotOpened = "dnpsec.not_opened": "it is encrypted, and monitor mode and replay have no session keys",
        NotSealed = "dnpsec.not_sealed": "its link has protect, but monitor mode seals no DNP3",
    }
}

/// The protected links of an appliance.
pub struct Tunnels {
    /// By the index of each protected link in the policy. Links that share a flow share a route.
    routes: Vec<(usize, String, Arc<Route>)>,
}

impl Tunnels {
    pub fn new(setup: &Setup) -> Tunnels {
        let mut tunnels = Tunnels { routes: Vec::new() };
        tunnels.reconfigure(setup);
        tunnels
    }

    /// Says that no earlier run of this appliance has delivered anything since `now`.
    pub fn start(&mut self, now: Nanos) {
        self.routes.iter().for_each(|(_, _, route)| route.exists_at(now));
    }

    /// Open conversations take up new shared keys and `[link]` settings.
    pub fn reconfigure(&mut self, setup: &Setup) {
        let former = self.routes.drain(..).map(|(_, _, route)| (route.terms().identity(), route));
        let mut known: HashMap<_, _> = former.collect();
        for (index, link) in setup.policy.dnp3.iter().enumerate() {
            let Some(terms) = Terms::of(setup, link).map(Arc::new) else { continue };
            let route = known.entry(terms.identity()).or_insert_with(|| Route::new(terms.clone()));
            route.set_terms(terms);
            self.routes.push((index, link.name.clone(), route.clone()));
        }
    }

    /// The stage that stands between the rest of a conversation and that end.
    pub fn stage(&self, setup: &Setup, flow: &Flow, end: End) -> Option<Box<dyn Stage<Vec<u8>>>> {
        let is_protected = |(_, link): &(usize, &Dnp3)| link.protect != Protect::None;
        let (index, link) = setup.dnp3(flow).find(is_protected)?;
        let place = self.routes.binary_search_by_key(&index, |(index, ..)| *index);
        let route = place.ok().map(|place| &self.routes[place].2);
        if flow.passive {
            return Some(Box::new(Unwrapper::new(link, flow, end, route.is_some())));
        }
        if flow.outside_end() != Some(end) {
            return None;
        }
        let subject = Subject::new(link, flow);
        Some(match route.filter(|_| flow.server.ip() == link.outstation.ip).cloned() {
            Some(route) if flow.transport == Transport::Tcp => {
                Box::new(Tunnel::new(subject, end, route, (setup.entropy)()))
            }
            Some(route) => Box::new(Gate::new(subject, end, route, setup.entropy)),
            None => Box::new(BroadcastGuard::new(subject, end, setup)),
        })
    }

    pub fn status(&self) -> Vec<TunnelStatus> {
        self.routes.iter().map(|(_, name, route)| route.status(name)).collect()
    }
}

impl From<Flaw> for Reason {
    fn from(flaw: Flaw) -> Reason {
        match flaw {
            Flaw::Plain => Reason::Unprotected,
            Flaw::Version => Reason::Version,
            Flaw::Malformed => Reason::Malformed,
        }
    }
}

/// Who a conversation's events are about.
#[derive(Clone)]
struct Subject {
    rule: String,
    flow: Flow,
}

impl Subject {
    fn new(link: &Dnp3, flow: &Flow) -> Subject {
        Subject { rule: link.name.clone(), flow: *flow }
    }

    fn detail(&self, from: End, cause: Cause) -> Detail {
        let source = if from == End::Client { self.flow.client } else { self.flow.server };
        Detail::new(cause.meaning).rule(&self.rule).source(source.ip())
    }

    fn deny(&self, from: End, cause: impl Into<Cause>, now: Nanos, record: &mut Record) {
        let cause = cause.into();
        record.deny(cause, now, || self.detail(from, cause));
    }

    fn alert(&self, from: End, reason: Reason, now: Nanos, record: &mut Record) {
        record.alert(reason, now, || self.detail(from, reason.into()));
    }
}
