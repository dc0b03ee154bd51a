//! Conversations as stages, over the state that they share.

use std::sync::{Arc, MutexGuard};

use baywall_common::Nanos;

use super::route::Route;
use super::signer::{self, Signer};
use super::step::Step;
use super::terms::{LinkId, Terms};
use super::verifier::{self, Verifier};
use crate::dnp3::Fragment;
use crate::keys::Entropy;
use crate::record::Record;
use crate::stage::{End, Shared, Stage, Turn};

/// An appliance may stand at the master of some links and at the outstation of others.
pub struct State {
    pub terms: Vec<Arc<Terms>>,
    pub signer: Signer,
    pub verifier: Verifier,
    pub entropy: Box<dyn Entropy + Send>,
    /// Counts the policies, whose links have different places.
    pub generation: u64,
    /// Counts the conversations.
    pub opened: u64,
}

pub struct Live {
    shared: Shared<State>,
    generation: u64,
    links: Vec<LinkId>,
    side: Side,
}

enum Side {
    Master(signer::Conversation),
    Outstation(verifier::Conversation),
}

impl State {
    pub fn new(entropy: Box<dyn Entropy + Send>) -> State {
        let (terms, signer, verifier) = Default::default();
        State { terms, signer, verifier, entropy, generation: 0, opened: 0 }
    }
}

impl Live {
    pub fn open(shared: &Shared<State>, route: Route, is_at_master: bool) -> Live {
        let state = &mut *shared.lock();
        state.opened += 1;
        let links = route.links.iter().map(|&place| state.terms[place].id()).collect();
        let side = if is_at_master {
            Side::Master(signer::Conversation::open(&mut state.signer, route, state.opened))
        } else {
            Side::Outstation(verifier::Conversation::open(&mut state.verifier, route))
        };
        Live { shared: shared.clone(), generation: state.generation, links, side }
    }

    /// Locks the state, and after a reload finds the conversation's links again.
    fn enter(&mut self) -> (MutexGuard<'_, State>, &mut Side) {
        let state = self.shared.lock();
        if std::mem::replace(&mut self.generation, state.generation) != state.generation {
            let place_of = |id: &LinkId| state.terms.iter().position(|terms| terms.id() == *id);
            let (Side::Master(signer::Conversation { route, .. })
            | Side::Outstation(verifier::Conversation { route, .. })) = &mut self.side;
            route.links = self.links.iter().filter_map(place_of).collect();
        }
        (state, &mut self.side)
    }
}

impl Stage<Fragment> for Live {
    fn receive(&mut self, from: End, fragment: Fragment, turn: &mut Turn<'_, Fragment>) {
        let (mut state, side) = self.enter();
        let State { signer, verifier, entropy, .. } = &mut *state;
        let step = &mut Step { turn, entropy: &mut **entropy };
        match side {
            Side::Master(conversation) => conversation.receive(signer, from, fragment, step),
            Side::Outstation(conversation) => conversation.receive(verifier, from, fragment, step),
        }
    }

    fn deadline(&self) -> Nanos {
        match &self.side {
            Side::Master(conversation) => {
                let state = self.shared.lock();
                let is_current = state.generation == self.generation;
                if is_current { conversation.deadline(&state.signer) } else { 0 }
            }
            Side::Outstation(conversation) => conversation.deadline(),
        }
    }

    fn poll(&mut self, turn: &mut Turn<'_, Fragment>) {
        let (mut state, side) = self.enter();
        let State { signer, verifier, entropy, .. } = &mut *state;
        let step = &mut Step { turn, entropy: &mut **entropy };
        match side {
            Side::Master(conversation) => conversation.poll(signer, step),
            Side::Outstation(conversation) => conversation.poll(verifier, step),
        }
    }

    fn is_ready_for(&self, from: End) -> bool {
        match &self.side {
            Side::Master(conversation) => from == End::Server || conversation.is_ready(),
            Side::Outstation(_) => true,
        }
    }

    fn close(&mut self, now: Nanos, record: &mut Record) {
        let (mut state, side) = self.enter();
        match side {
            Side::Master(conversation) => conversation.close(&mut state.signer, now, record),
            Side::Outstation(conversation) => conversation.close(&state.verifier, now, record),
        }
    }
}
