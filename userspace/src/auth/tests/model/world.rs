//! The real signer and verifiers, with every state and message numbered and every step remembered.
//! The checker then explores small numbers, and each distinct step runs its cryptography once.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use baywall_common::{MILLISECOND, Nanos, Port, SECOND};

use crate::auth::chain::{Anchor, Claim, Scheme, Ticket};
use crate::auth::objects::{Envelope, Message};
use crate::auth::route::Route;
use crate::auth::signer::{self, Signer};
use crate::auth::step::Step;
use crate::auth::testing::{self, MASTER, control};
use crate::auth::verifier::{self, Check, Verifier};
use crate::auth::{Authority, Reason};
use crate::dnp3::Fragment;
use crate::keys::testing::Seeded;
use crate::policy::Transport;
use crate::record::Record;
use crate::stage::{End, Setup, Turn};

/// The point that the attacker wants to operate.
pub const STOLEN: u8 = 99;

pub type Id = usize;

/// By the time, the path and the message.
type Steps = HashMap<(u8, usize, Id), Arc<Outcome>, foldhash::fast::FixedState>;

pub struct World {
    pub messages: Vec<Fragment>,
    /// What the attacker knows besides the wire: a dishonest outstation's keys.
    leaked: Option<(Scheme, Anchor)>,
    /// The outstation in whose name the attacker asks for new keys.
    framed: u16,
    actors: Vec<Actor>,
    actor_ids: HashMap<u64, Id>,
    message_ids: HashMap<Fragment, Id>,
    /// By actor.
    steps: Vec<Steps>,
    record: Record,
}

#[derive(Clone, Hash)]
enum Actor {
    Master(Signer, Vec<signer::Conversation>),
    Bay(Verifier, verifier::Conversation),
}

#[derive(Default)]
pub struct Outcome {
    pub actor: Id,
    /// What went on the wire.
    pub sent: Vec<Id>,
    /// That, and all that the attacker can make of it.
    pub learned: Vec<Id>,
    /// What the outstation was handed.
    pub run: Vec<Fragment>,
}

/// What a step begins with.
#[derive(Clone, Copy)]
pub enum Input {
    Wire(Id),
    /// The master's own request.
    Request(Id),
    Timer,
}

impl World {
    pub fn new(framed: u16) -> World {
        let (messages, actors, actor_ids, message_ids, steps, record) = Default::default();
        World { messages, framed, leaked: None, actors, actor_ids, message_ids, steps, record }
    }

    pub fn master(&mut self, outstations: usize, rule: &str) -> Id {
        let setup = testing::master_setup(0..outstations, rule);
        let authority = Authority::new(&setup);
        let mut signer = authority.shared.lock().signer.clone();
        let open = |path| {
            let route = route(&authority, &setup, path, Port::Inside);
            signer::Conversation::open(&mut signer, route, path as u64)
        };
        let conversations = (0..outstations).map(open).collect();
        self.actor(Actor::Master(signer, conversations))
    }

    pub fn bay(&mut self, path: usize, rule: &str, omitted: Option<Check>, time: u8) -> Id {
        let setup = testing::bay_setup(path, rule);
        let mut authority = Authority::new(&setup);
        authority.awaken(clock(time));
        let mut verifier = authority.shared.lock().verifier.clone();
        verifier.omitted = omitted;
        let route = route(&authority, &setup, path, Port::Outside);
        let conversation = verifier::Conversation::open(&mut verifier, route);
        self.actor(Actor::Bay(verifier, conversation))
    }

    pub fn leak(&mut self, bay: Id) {
        let Actor::Bay(verifier, conversation) = &self.actors[bay] else { panic!("not a bay") };
        let scheme = Scheme::of(&conversation.route.first.link);
        self.leaked = Some((scheme, verifier.anchors().remove(0)));
    }

    pub fn message(&mut self, fragment: Fragment) -> Id {
        *self.message_ids.entry(fragment).or_insert_with_key(|fragment| {
            self.messages.push(fragment.clone());
            self.messages.len() - 1
        })
    }

    pub fn step(&mut self, actor: Id, time: u8, path: usize, input: Input) -> Arc<Outcome> {
        // Messages to the master's appliance from its two ends never look alike.
        let message = if let Input::Wire(id) | Input::Request(id) = input { id } else { Id::MAX };
        if let Some(outcome) = self.steps[actor].get(&(time, path, message)) {
            return outcome.clone();
        }
        let outcome = Arc::new(self.run(actor, time, path, input));
        self.steps[actor].insert((time, path, message), outcome.clone());
        outcome
    }

    fn run(&mut self, actor: Id, time: u8, path: usize, input: Input) -> Outcome {
        let mut actor = self.actors[actor].clone();
        let message = match input {
            Input::Wire(id) | Input::Request(id) => Some(self.messages[id].clone()),
            Input::Timer => None,
        };
        // Randomness that follows from the input lets different orders of events meet again.
        let entropy = &mut Seeded::new(fingerprint(&(time, path, &message)));
        let turn = &mut Turn::new(clock(time), &mut self.record);
        let step = &mut Step { turn, entropy };
        let mut outcome = Outcome::default();
        let far_end = match (&mut actor, message) {
            (Actor::Master(signer, conversations), Some(message)) => {
                let from = if let Input::Request(_) = input { End::Client } else { End::Server };
                conversations[path].receive(signer, from, message, step);
                End::Server
            }
            (Actor::Master(signer, conversations), None) => {
                conversations[path].poll(signer, step);
                End::Server
            }
            (Actor::Bay(verifier, conversation), message) => {
                conversation.receive(verifier, End::Client, message.expect("a message"), step);
                verifier.forget_errors();
                let handed = turn.sent.iter().filter(|(to, _)| *to == End::Server);
                outcome.run = handed.map(|(_, request)| request.clone()).collect();
                let responses = outcome.run.iter().filter_map(testing::respond);
                turn.sent.extend(responses.map(|response| (End::Client, response)));
                End::Client
            }
        };
        for (to, fragment) in std::mem::take(&mut turn.sent) {
            // The attacker makes up the error responses that matter, so real ones add nothing.
            let is_error = matches!(Message::parse(fragment.bytes()), Some(Message::Error { .. }));
            if to == far_end && !is_error {
                for forgery in self.forgeries(&fragment) {
                    outcome.learned.push(self.message(forgery));
                }
                let id = self.message(fragment);
                outcome.sent.push(id);
                outcome.learned.push(id);
            }
        }
        Outcome { actor: self.actor(actor), ..outcome }
    }

    /// Each field of a message changed, and what else it suggests to an attacker.
    fn forgeries(&self, fragment: &Fragment) -> Vec<Fragment> {
        let (bytes, len) = (fragment.bytes(), fragment.bytes().len());
        let with = |at: usize, value: u8| {
            let bytes = [&bytes[..at], &[value], &bytes[at + 1..]].concat();
            Fragment::new(fragment.source, fragment.destination, bytes)
        };
        let flipped = |at: usize| with(at, bytes[at] ^ 1);
        let envelope = match (Message::parse(bytes), Envelope::parse(bytes)) {
            // In the wrapped keys, and in the tag.
            (Some(Message::Change { .. }), _) => return vec![flipped(20), flipped(len - 1)],
            (Some(Message::Reply { .. }), _) => return vec![flipped(len - 1)],
            (_, Some(envelope)) => envelope,
            _ => return Vec::new(),
        };
        // The point, the index either way, the chain value or the tag's header, and the tag.
        let mut forgeries = vec![with(16, STOLEN), flipped(len - 20), flipped(len - 1)];
        forgeries.extend([1, 255].map(|step| with(6, bytes[6].wrapping_add(step))));
        let (number, text) = (envelope.number, Reason::NoKey.name().as_bytes());
        let error = Message::Error { number, user: 1, code: 1, text }.to_bytes(bytes[0]);
        forgeries.push(Fragment::new(self.framed, MASTER, error));
        if let Some((scheme, anchor)) = &self.leaked
            && let Some(Claim { position, value, .. }) = Claim::parse(*scheme, fragment)
        {
            let ticket = Ticket { position, secret: anchor.key.clone(), value };
            forgeries.push(ticket.sign(*scheme, 1, &control(fragment.destination, 0, STOLEN)));
        }
        forgeries
    }

    fn actor(&mut self, actor: Actor) -> Id {
        *self.actor_ids.entry(fingerprint(&actor)).or_insert_with(|| {
            self.actors.push(actor);
            self.steps.push(HashMap::default());
            self.actors.len() - 1
        })
    }
}

/// Time passes only at a restart, so nothing expires: the attacker may wait as long as it likes.
fn clock(time: u8) -> Nanos {
    1000 * SECOND + Nanos::from(time) * 10 * MILLISECOND
}

fn route(authority: &Authority, setup: &Setup, path: usize, master_port: Port) -> Route {
    let flow = testing::flow(path, Transport::Tcp, master_port);
    Route::new(setup, &flow, &authority.shared.lock().terms).expect("the link is authenticated")
}

fn fingerprint(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
