//! DNP3 authentication between appliances: broadcasts (SAB) and critical requests.
//!
//! The appliance at the master is the [`signer`], and the one at the outstation the [`verifier`].
//! Steps are numbered as in figure 3 of Amoah, Camtepe and Foo, "Securing DNP3 Broadcast
//! Communications in SCADA Systems". The messages are specified in `docs/authentication.md`.

mod chain;
mod crypto;
mod objects;
mod observer;
mod reason;
mod route;
mod signer;
mod stage;
mod status;
mod step;
mod terms;
#[cfg(any(test, feature = "internals"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod update;
mod verifier;

use std::sync::Arc;

use baywall_common::Nanos;

use self::observer::Observer;
pub use self::reason::{Alert, Reason};
use self::route::Route;
use self::stage::{Live, State};
pub use self::status::AuthStatus;
use self::terms::Terms;
use crate::dnp3::Fragment;
use crate::keys::{PeerKeys, SharedKey};
use crate::policy::Mode;
use crate::stage::{End, Flow, Setup, Shared, Stage};

/// An appliance's keys and chains, which outlive connections and reloads.
pub struct Authority {
    shared: Shared<State>,
    /// No link is new since [`Authority::awaken`].
    is_awake: bool,
    /// In monitor mode and in a replay, no keys are ever agreed.
    is_passive: bool,
}

impl Authority {
    pub fn new(setup: &Setup) -> Authority {
        let shared = Shared::new(State::new((setup.entropy)()));
        let mut authority = Authority { shared, is_awake: false, is_passive: false };
        authority.reconfigure(setup);
        authority
    }

    pub fn reconfigure(&mut self, setup: &Setup) {
        let (state, policy) = (&mut *self.shared.lock(), &setup.policy);
        // A link with no key agrees with nobody, and so lets nothing through.
        let none = PeerKeys { current: SharedKey::generate(&mut *state.entropy), previous: None };
        let links = policy.dnp3.iter().filter(|link| link.is_authenticated());
        let terms = links.map(|link| {
            let name = link.peer.map_or("", |peer| &policy.peers[peer].name);
            let keys = link.peer.and_then(|peer| setup.keys.get(peer)).unwrap_or(&none);
            Arc::new(Terms::new(link, &policy.name, name, keys))
        });
        state.terms = terms.collect();
        state.signer.reconfigure(&state.terms, &mut *state.entropy);
        state.verifier.reconfigure(&state.terms);
        state.generation += 1;
        self.is_awake = false;
        self.is_passive = setup.keys.is_empty() || policy.mode == Mode::Monitor;
    }

    /// Gives the time, soon after a start or a reload. A broadcast that a verifier missed is sent
    /// again only if it was signed after this.
    pub fn awaken(&mut self, now: Nanos) {
        if !std::mem::replace(&mut self.is_awake, true) {
            self.shared.lock().verifier.awaken(now);
        }
    }

    /// The stages nearest the master and nearest the outstation.
    pub fn stages(&mut self, setup: &Setup, flow: &Flow) -> [Option<Box<dyn Stage<Fragment>>>; 2] {
        let Some(route) = Route::new(setup, flow, &self.shared.lock().terms) else {
            return [None, None];
        };
        if flow.passive {
            let links = setup.dnp3(flow).map(|(_, link)| link);
            let links = Vec::from_iter(links.filter(|link| link.is_authenticated()).cloned());
            return End::BOTH.map(|side| {
                Some(Box::new(Observer::new(side, links.clone(), flow.client_port)) as _)
            });
        }
        let is_at_master = flow.outside_end() == Some(End::Server);
        let stage = Some(Box::new(Live::open(&self.shared, route, is_at_master)) as _);
        if is_at_master { [None, stage] } else { [stage, None] }
    }

    pub fn status(&self, now: Nanos) -> Vec<AuthStatus> {
        let state = self.shared.lock();
        let links = state.terms.iter().enumerate().filter(|_| !self.is_passive);
        let statuses = links.map(|(place, terms)| {
            let used = state.signer.status(place, now).or(state.verifier.status(place, now));
            used.unwrap_or_else(|| AuthStatus::new(terms, None, None, Default::default()))
        });
        statuses.collect()
    }
}
