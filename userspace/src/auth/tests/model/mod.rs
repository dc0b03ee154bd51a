//! The paper's verification (section VII), on the real state machines and the real bytes.
//!
//! The attacker is the network. It learns every message, and may deliver any that it knows to
//! anyone, changed or not, as often as it likes or never. That is dropping, modifying, injecting,
//! replaying and reordering at once.

mod world;

use std::sync::Mutex;

use stateright::{Checker, HasDiscoveries, Model, Property};

use self::world::{Id, Input, Outcome, STOLEN, World};
use super::{AGGRESSIVE, CHALLENGE};
use crate::auth::objects::Message;
use crate::auth::testing::{MASTER, address, control};
use crate::auth::verifier::Check;
use crate::dnp3::Fragment;
use crate::wire::dnp3::link::is_broadcast;

const AUTHORISED: &str = "no unauthorised request runs";
const ONCE: &str = "no request runs twice";
const POSSIBLE: &str = "every request can run everywhere";

/// A change that makes the states endless fails the tests rather than hangs them.
const MAX_STEPS: usize = 200_000;

const SAB: &str = "broadcast = 'sab'\nchain_length = 16";
const SIGNED: &str = "broadcast = 'signed'";

#[derive(Clone, Copy)]
struct Scenario {
    rule: &'static str,
    outstations: usize,
    /// Those that have their keys before the attacker begins. The others join under attack.
    keyed: usize,
    requests: u8,
    /// How many key changes and challenges there may be. Each is new, so there is no other end.
    budget: u8,
    /// Whether the last outstation's appliance may restart, once. Errors are forged in its name.
    restart: bool,
    /// Whether the first outstation gives its keys to the attacker.
    insider: bool,
    omitted: Option<Check>,
}

const BROADCAST: Scenario = Scenario {
    rule: SAB,
    outstations: 3,
    keyed: 2,
    requests: 2,
    budget: 1,
    restart: false,
    insider: false,
    omitted: None,
};

struct Attack {
    scenario: Scenario,
    world: Mutex<World>,
    first: State,
    requests: Vec<Id>,
    restarted: Id,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    master: Id,
    bays: [Id; 3],
    /// Sorted.
    known: Vec<Id>,
    issued: u8,
    spent: u8,
    /// 1 after the restart.
    time: u8,
    /// For each outstation, a bit for each request that it has run.
    run: [u8; 3],
    ran_unauthorised: bool,
    ran_twice: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    /// The master sends its next request on every connection.
    Issue,
    ToOutstation(usize, Id),
    ToMaster(usize, Id),
    Restart,
}

#[test]
fn sab_holds_while_an_outstation_joins() {
    holds(BROADCAST);
}

#[test]
fn sab_holds_while_all_three_join() {
    holds(Scenario { keyed: 0, requests: 1, budget: 3, ..BROADCAST });
}

#[test]
fn sab_holds_across_a_restart() {
    holds(Scenario { keyed: 3, restart: true, ..BROADCAST });
}

#[test]
fn sab_holds_across_the_end_of_a_chain() {
    let rule = "broadcast = 'sab'\nchain_length = 4";
    holds(Scenario { rule, outstations: 1, keyed: 1, requests: 4, ..BROADCAST });
}

#[test]
fn both_unicast_modes_hold() {
    holds(unicast(CHALLENGE));
    holds(unicast(AGGRESSIVE));
}

#[test]
fn without_the_index_check_a_replay_runs() {
    for scenario in [BROADCAST, Scenario { rule: SIGNED, ..BROADCAST }, unicast(AGGRESSIVE)] {
        breaks(Scenario { omitted: Some(Check::Index), ..scenario }, ONCE);
    }
}

#[test]
fn without_the_mac_check_a_modified_request_runs() {
    let signed = Scenario { rule: SIGNED, ..BROADCAST };
    for scenario in [BROADCAST, signed, unicast(CHALLENGE), unicast(AGGRESSIVE)] {
        breaks(Scenario { omitted: Some(Check::Mac), ..scenario }, AUTHORISED);
    }
}

#[test]
fn a_dishonest_outstation_wins_the_race_under_sab_and_not_under_signed() {
    breaks(Scenario { insider: true, ..BROADCAST }, AUTHORISED);
    holds(Scenario { rule: SIGNED, insider: true, ..BROADCAST });
}

fn unicast(rule: &'static str) -> Scenario {
    Scenario { rule, outstations: 1, keyed: 1, budget: 3, ..BROADCAST }
}

/// Explores every state.
#[track_caller]
fn holds(scenario: Scenario) {
    let checker = Attack::new(scenario).checker().target_state_count(MAX_STEPS).spawn_bfs().join();
    println!("{} states, {} steps", checker.unique_state_count(), checker.state_count());
    assert!(checker.state_count() < MAX_STEPS, "the search was cut short");
    checker.assert_properties();
}

/// Demands an attack on a property.
#[track_caller]
fn breaks(scenario: Scenario, property: &'static str) {
    let goal = HasDiscoveries::AnyOf([property].into());
    let checker = Attack::new(scenario).checker().finish_when(goal).spawn_bfs().join();
    println!("{property}, but: {:?}", checker.assert_any_discovery(property).into_actions());
}

impl Attack {
    fn new(scenario: Scenario) -> Attack {
        let Scenario { rule, outstations, omitted, .. } = scenario;
        let (mut world, mut state) = (World::new(address(outstations - 1)), State::default());
        state.master = world.master(outstations, rule);
        for path in 0..outstations {
            state.bays[path] = world.bay(path, rule, omitted, 0);
            let mut outcome = state.step(&mut world, None, path, Input::Timer);
            for bay in [Some(path), None].repeat(2).into_iter().filter(|_| path < scenario.keyed) {
                outcome = state.step(&mut world, bay, path, Input::Wire(outcome.sent[0]));
            }
        }
        if scenario.insider {
            world.leak(state.bays[0]);
        }
        let destination = if rule.starts_with("broadcast") { 0xffff } else { address(0) };
        let requests = (0..scenario.requests).map(|number| control(destination, number, number));
        let requests: Vec<Id> = requests.map(|request| world.message(request)).collect();
        // The attacker can write any plain request.
        let stolen = world.message(control(destination, 0, STOLEN));
        state.learn(&[&requests[..], &[stolen]].concat());
        state.spent = 0;
        let restarted = world.bay(outstations - 1, rule, omitted, 1);
        Attack { scenario, world: Mutex::new(world), first: state, requests, restarted }
    }

    fn judge(&self, state: &mut State, world: &World, bay: usize, request: &Fragment) {
        let issued = &self.requests[..state.issued.into()];
        match issued.iter().position(|&id| world.messages[id] == *request) {
            Some(number) => {
                state.ran_twice |= state.run[bay] & 1 << number != 0;
                state.run[bay] |= 1 << number;
            }
            None => state.ran_unauthorised |= !(self.scenario.insider && bay == 0),
        }
    }
}

impl Model for Attack {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![self.first.clone()]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let world = &mut *self.world.lock().unwrap();
        actions.extend((state.issued < self.scenario.requests).then_some(Action::Issue));
        actions.extend((self.scenario.restart && state.time == 0).then_some(Action::Restart));
        for &id in &state.known {
            let Fragment { source, destination, .. } = world.messages[id];
            for path in 0..self.scenario.outstations {
                // Addresses are bound into the keys, so readdressing is one more modification.
                let (actor, action) = if source == address(path) {
                    (state.master, Action::ToMaster(path, id))
                } else if source == MASTER
                    && (destination == address(path) || is_broadcast(destination))
                {
                    (state.bays[path], Action::ToOutstation(path, id))
                } else {
                    continue;
                };
                // Most deliveries are refused and change nothing, which need not be explored.
                let outcome = world.step(actor, state.time, path, Input::Wire(id));
                let is_known = |id| state.known.binary_search(id).is_ok();
                let is_idle = outcome.run.is_empty() && outcome.sent.iter().all(is_known);
                if outcome.actor != actor || !is_idle {
                    actions.push(action);
                }
            }
        }
    }

    fn next_state(&self, last: &State, action: Action) -> Option<State> {
        let (world, mut state) = (&mut *self.world.lock().unwrap(), last.clone());
        match action {
            Action::Issue => {
                let request = Input::Request(self.requests[usize::from(state.issued)]);
                for path in 0..self.scenario.outstations {
                    state.step(world, None, path, request);
                }
                state.issued += 1;
            }
            Action::ToMaster(path, id) => drop(state.step(world, None, path, Input::Wire(id))),
            Action::ToOutstation(path, id) => {
                for request in &state.step(world, Some(path), path, Input::Wire(id)).run {
                    self.judge(&mut state, world, path, request);
                }
            }
            Action::Restart => {
                (state.time, state.bays[self.scenario.outstations - 1]) = (1, self.restarted);
            }
        }
        Some(state).filter(|state| state.spent <= self.scenario.budget)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(AUTHORISED, |_, state: &State| !state.ran_unauthorised),
            Property::always(ONCE, |_, state: &State| !state.ran_twice),
            Property::sometimes(POSSIBLE, |attack: &Attack, state: &State| {
                let Scenario { outstations, requests, .. } = attack.scenario;
                state.run[..outstations].iter().all(|&run| run == (1 << requests) - 1)
            }),
        ]
    }
}

impl State {
    /// Gives an input to an outstation's appliance, or with `None` to the master's.
    fn step(
        &mut self,
        world: &mut World,
        bay: Option<usize>,
        path: usize,
        input: Input,
    ) -> std::sync::Arc<Outcome> {
        let actor = bay.map_or(&mut self.master, |bay| &mut self.bays[bay]);
        let outcome = world.step(*actor, self.time, path, input);
        *actor = outcome.actor;
        for &id in &outcome.sent {
            let message = Message::parse(world.messages[id].bytes());
            let is_new =
                matches!(message, Some(Message::Change { .. } | Message::Challenge { .. }));
            self.spent += u8::from(is_new);
        }
        self.learn(&outcome.learned);
        outcome
    }

    fn learn(&mut self, messages: &[Id]) {
        for &id in messages {
            if let Err(place) = self.known.binary_search(&id) {
                self.known.insert(place, id);
            }
        }
    }
}
