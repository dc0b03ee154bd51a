//! The six steps of the encrypted key exchange between an initiator A and a responder B.
//!
//! | Message | From | Under | Carries |
//! |---|---|---|---|
//! | knock | B | the shared key | B's nonce, and whether B wants a session |
//! | 1 | A | the shared key | B's nonce, and K_A: an ephemeral X25519 public key |
//! | 2 | B | the shared key | B's nonce, and B's ephemeral public key, which encapsulates K_B |
//! | 3 | A | K_B | R_A, S_A |
//! | 4 | B | K_B | R_A, R_B, S_B |
//! | 5 | A | K_B | R_B, S_B |
//! | 6 | B | K_B | nothing: it confirms step 5 |

use subtle::ConstantTimeEq;
use x25519_dalek::{PublicKey, StaticSecret};
use zeroize::Zeroizing;

use super::SharedKey;
use super::crypto::{self, Aead, Entropy, Secret};

/// A handshake message. The medium frames it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub step: Step,
    pub body: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Step {
    One = 1,
    Two,
    Three,
    Four,
    Five,
    Six,
    Knock,
}

impl Message {
    /// `None` unless `kind` is a step's number and `body` has that step's length.
    pub fn new(kind: u8, body: &[u8]) -> Option<Self> {
        let (step, plain_len) = match kind {
            1 => (Step::One, SALT_LEN + 16 + 32),
            2 => (Step::Two, SALT_LEN + 16 + 32),
            3 => (Step::Three, 16 + 32),
            4 => (Step::Four, 16 + 16 + 32),
            5 => (Step::Five, 16 + 32),
            6 => (Step::Six, 0),
            7 => (Step::Knock, SALT_LEN + 16 + 1),
            _ => return None,
        };
        (body.len() == plain_len + crypto::TAG_LEN).then(|| Message { step, body: body.to_vec() })
    }
}

/// The responder's proof that a step 1 is new.
pub type Nonce = [u8; 16];

/// A hash of the channel and both names, to which every message is bound.
pub struct Context([u8; 32]);

impl Context {
    pub fn new(channel: &str, initiator: &str, responder: &str) -> Self {
        let [channel, initiator, responder] =
            [channel, initiator, responder].map(|text| crypto::hash(&[text.as_bytes()]));
        Context(crypto::hash(&[b"baywall 1 eke", &channel, &initiator, &responder]))
    }
}

/// One shared key in one context: what the knock and steps 1 and 2 are sealed with.
#[derive(Clone, Copy)]
pub struct Envelope<'a> {
    pub context: &'a Context,
    pub key: &'a SharedKey,
}

pub struct Knock {
    pub nonce: Nonce,
    pub wants_session: bool,
}

/// What step 1 carries.
pub struct Offer {
    pub nonce: Nonce,
    public: [u8; 32],
}

/// An X25519 key pair that may be offered many times, but serves one exchange.
pub struct Ephemeral {
    secret: StaticSecret,
    public: [u8; 32],
}

impl Ephemeral {
    pub fn new(entropy: &mut dyn Entropy) -> Self {
        let secret = StaticSecret::from(*crypto::random_secret(entropy));
        Ephemeral { public: PublicKey::from(&secret).to_bytes(), secret }
    }
}

impl Envelope<'_> {
    pub fn knock(self, knock: &Knock, entropy: &mut dyn Entropy) -> Message {
        self.seal(Step::Knock, &[], &[&knock.nonce, &[knock.wants_session.into()]], entropy)
    }

    pub fn read_knock(self, message: &Message) -> Option<Knock> {
        let (nonce, [flags]) = self.open(Step::Knock, &[], message)?;
        Some(Knock { nonce, wants_session: flags & 1 != 0 })
    }

    pub fn step_one(self, nonce: &Nonce, own: &Ephemeral, entropy: &mut dyn Entropy) -> Message {
        self.seal(Step::One, &[], &[nonce, &own.public], entropy)
    }

    /// Does no X25519, so that the caller can check the nonce first.
    pub fn read_step_one(self, message: &Message) -> Option<Offer> {
        self.open(Step::One, &[], message).map(|(nonce, public)| Offer { nonce, public })
    }

    pub fn step_two(self, offer: &Offer, entropy: &mut dyn Entropy) -> Option<(Exchange, Message)> {
        let own = Ephemeral::new(entropy);
        let transcript = self.transcript(&offer.nonce, &offer.public, &own.public);
        let exchange = self.exchange(&own, offer.public, transcript, Step::Three)?;
        Some((exchange, self.seal(Step::Two, &offer.public, &[&offer.nonce, &own.public], entropy)))
    }

    /// Answers a step 2. On success `own` is replaced: a replay of that step 2 would otherwise
    /// lead to the same K_B, and to a second step 3 under the same GCM nonce.
    pub fn step_three(
        self,
        message: &Message,
        own: &mut Ephemeral,
        entropy: &mut dyn Entropy,
    ) -> Option<(Exchange, Message)> {
        let (nonce, public) = self.open(Step::Two, &own.public, message)?;
        let transcript = self.transcript(&nonce, &own.public, &public);
        let mut exchange = self.exchange(own, public, transcript, Step::Four)?;
        *own = Ephemeral::new(entropy);
        entropy.fill(&mut exchange.values[A]);
        let reply = exchange.seal(Step::Three, &[A]);
        Some((exchange, reply))
    }

    fn transcript(self, nonce: &Nonce, initiator: &[u8; 32], responder: &[u8; 32]) -> [u8; 32] {
        crypto::hash(&[&self.context.0, nonce, initiator, responder])
    }

    fn exchange(
        self,
        own: &Ephemeral,
        peer: [u8; 32],
        transcript: [u8; 32],
        awaits: Step,
    ) -> Option<Exchange> {
        let agreed = own.secret.diffie_hellman(&peer.into());
        agreed.was_contributory().then(|| {
            let k_b =
                crypto::derive(self.key.bytes(), agreed.as_bytes(), &[b"exchange", &transcript]);
            let values = Box::new(Zeroizing::new([0; B.end]));
            Exchange { k_b: Aead::new(&k_b), transcript, awaits: Some(awaits), values }
        })
    }

    fn seal(self, step: Step, bound: &[u8], plain: &[&[u8]], entropy: &mut dyn Entropy) -> Message {
        let salt = crypto::random(entropy);
        Message { step, body: self.one_time_key(step, &salt).seal(0, bound, &salt, plain) }
    }

    fn open<const N: usize>(
        self,
        step: Step,
        bound: &[u8],
        message: &Message,
    ) -> Option<(Nonce, [u8; N])> {
        let (salt, sealed) = message.body.split_first_chunk()?;
        let plain = self.one_time_key(step, salt).open(0, bound, sealed)?;
        let (nonce, rest) = plain.split_first_chunk()?;
        Some((*nonce, rest.try_into().ok()?))
    }

    /// The shared key outlives every counter, so each message has a key of its own.
    fn one_time_key(self, step: Step, salt: &[u8; SALT_LEN]) -> Aead {
        Aead::new(&crypto::derive(
            salt,
            self.key.bytes(),
            &[b"envelope", &self.context.0, &[step as u8]],
        ))
    }
}

/// Steps 3 to 6, at either end.
pub struct Exchange {
    k_b: Aead,
    transcript: [u8; 32],
    awaits: Option<Step>,
    /// R_A, S_A, R_B and S_B.
    values: Box<Zeroizing<[u8; B.end]>>,
}

/// What an accepted step leads to.
pub struct Progress {
    pub reply: Option<Message>,
    /// The session secret, once the other end has proved that it has it too.
    pub secret: Option<Secret>,
}

impl Exchange {
    /// Takes the next step. Anything else gives `None` and changes nothing.
    pub fn advance(&mut self, message: &Message, entropy: &mut dyn Entropy) -> Option<Progress> {
        let step = self.awaits.filter(|&step| step == message.step)?;
        let plain = self.k_b.open(step as u64, &self.transcript, &message.body)?;
        let (echoed, news) = match step {
            Step::Three => (0..0, A),
            Step::Four => (R_A, B),
            Step::Five => (B, 0..0),
            _ => (0..0, 0..0),
        };
        let (echo, rest) = plain.split_at_checked(echoed.len())?;
        if rest.len() != news.len() || !bool::from(echo.ct_eq(&self.values[echoed])) {
            return None;
        }
        self.values[news].copy_from_slice(rest);
        self.record(message);

        let (reply, awaits) = match step {
            Step::Three => {
                entropy.fill(&mut self.values[B]);
                (Some(self.seal(Step::Four, &[R_A, B])), Some(Step::Five))
            }
            Step::Four => (Some(self.seal(Step::Five, &[B])), Some(Step::Six)),
            Step::Five => (Some(self.seal(Step::Six, &[])), None),
            _ => (None, None),
        };
        self.awaits = awaits;
        Some(Progress { reply, secret: awaits.is_none().then(|| self.session_secret()) })
    }

    fn seal(&mut self, step: Step, values: &[Span]) -> Message {
        let plain: Vec<&[u8]> = values.iter().map(|span| &self.values[span.clone()]).collect();
        let message =
            Message { step, body: self.k_b.seal(step as u64, &self.transcript, &[], &plain) };
        self.record(&message);
        message
    }

    fn record(&mut self, message: &Message) {
        self.transcript = crypto::hash(&[&self.transcript, &message.body]);
    }

    fn session_secret(&self) -> Secret {
        let shares = Zeroizing::new([&self.values[S_A], &self.values[S_B]].concat());
        crypto::derive(&self.transcript, &shares, &[b"session"])
    }
}

const SALT_LEN: usize = 16;

/// A part of [`Exchange::values`].
type Span = std::ops::Range<usize>;
const R_A: Span = 0..16;
const S_A: Span = 16..48;
const S_B: Span = 64..96;
/// R_A and S_A.
const A: Span = 0..48;
/// R_B and S_B.
const B: Span = 48..96;
