//! The paper's verifier: reads the secured side, and tells the player what is genuine.

use baywall_common::{Cause, Nanos, SECOND};

use super::decoder::Decoder;
use super::player::Player;
use super::seal::{self, COUNTER_LEN, Keys};
use super::status::Turn;
use super::symbols::{ESCAPE, HINTS, Mark, Symbol, Unstuffer};
use super::{Reason, Settings};
use crate::keys::{self, eke};

/// The version of the wire format. Each handshake message carries it.
pub const VERSION: u8 = 1;
/// More than the longest message takes with a back-away at every character.
const MAX_SYMBOLS: usize = 4096;
const MAX_HANDSHAKE: usize = 128;

pub struct Receiver {
    settings: Settings,
    pub player: Player,
    session: Option<Session>,
    unstuffer: Unstuffer,
    state: State,
    heard: Nanos,
    /// The longest time between two bytes of the latest frame.
    longest_gap: Nanos,
    /// A frame came while there was no session.
    pub called: bool,
}

struct Session {
    keys: Keys,
    /// Counters below this are used up.
    floor: u32,
    /// The likely next counter. It only picks the first one to try, so it need not be authentic.
    likely: u32,
}

enum State {
    Idle,
    /// The rest of something that has been judged: at most this many symbols.
    Skipping(usize),
    Handshake(Vec<u8>),
    Frame(Box<Frame>),
}

struct Frame {
    /// The counter that its start mark suggests.
    counter: u32,
    decoder: Decoder,
    /// Kept, in case the counter at the end is another.
    symbols: Vec<Symbol>,
    /// What has followed the end mark.
    septets: Option<Vec<u8>>,
}

impl Receiver {
    pub fn new(settings: Settings) -> Receiver {
        Receiver {
            settings,
            player: Player::new(settings),
            session: None,
            unstuffer: Unstuffer::default(),
            state: State::Idle,
            heard: 0,
            longest_gap: 0,
            called: false,
        }
    }

    /// Call it between frames.
    pub fn rekey(&mut self, keys: Keys) {
        self.session = Some(Session { keys, floor: 0, likely: 0 });
    }

    /// Returns a handshake message when this byte completes one.
    pub fn push(&mut self, byte: u8, turn: &mut Turn) -> Option<eke::Message> {
        let gap = turn.now.saturating_sub(std::mem::replace(&mut self.heard, turn.now));
        self.longest_gap = self.longest_gap.max(gap);
        if gap > self.settings.lull() && matches!(self.state, State::Skipping(_)) {
            self.state = State::Idle;
        }
        let symbols = self.unstuffer.read(byte);
        let handshake = symbols.fold(None, |found, symbol| found.or(self.read(symbol, turn)));
        // Only the next byte says whether this one is data, but a tag that it ends need not wait.
        if byte == ESCAPE
            && let State::Frame(frame) = &self.state
            && let Some(message) = frame.decoder.peek(ESCAPE)
        {
            self.accept(message, frame.counter, turn);
            self.state = State::Skipping(2 + COUNTER_LEN);
        }
        handshake
    }

    /// The latest frame or handshake message was genuine, so its timing is the line's own.
    pub fn trust_timing(&mut self) {
        self.player.observe(self.longest_gap);
    }

    /// Feeds the device, gives up a stalled frame, and returns when to call again.
    pub fn poll(&mut self, turn: &mut Turn) -> Nanos {
        // The sender aborts first, if it is its device that stalls.
        let give_up = self.heard + self.settings.patience() + SECOND;
        if turn.now >= give_up {
            self.interrupt(State::Idle, turn);
        }
        let due = self.player.poll(turn);
        match &self.state {
            State::Idle | State::Skipping(_) => due,
            State::Handshake(_) => due.min(give_up),
            State::Frame(frame) => {
                let (known, count) = frame.decoder.showable();
                due.min(give_up).min(self.player.show(known, count, turn.now))
            }
        }
    }

    fn read(&mut self, symbol: Symbol, turn: &mut Turn) -> Option<eke::Message> {
        match (symbol, &mut self.state) {
            (Symbol::Start { hint }, _) => self.start_frame(hint.into(), turn),
            (Symbol::Mark(Mark::Keys), _) => self.interrupt(State::Handshake(Vec::new()), turn),
            (_, State::Frame(_)) => self.read_frame(symbol, turn),
            (_, State::Idle | State::Skipping(0)) => self.reject(Reason::Unprotected, turn),
            (Symbol::Mark(Mark::End), State::Skipping(left)) => *left = COUNTER_LEN,
            (_, State::Skipping(left)) => *left -= 1,
            (Symbol::Data(byte), State::Handshake(bytes)) if bytes.len() < MAX_HANDSHAKE => {
                bytes.push(byte);
            }
            (Symbol::Mark(Mark::End), State::Handshake(bytes)) => {
                let message = handshake(bytes).map_err(|reason| turn.deny(reason));
                self.state = State::Idle;
                return message.ok();
            }
            (_, State::Handshake(_)) => self.reject(keys::Reason::Malformed, turn),
        }
        None
    }

    fn start_frame(&mut self, hint: u32, turn: &mut Turn) {
        self.interrupt(State::Idle, turn);
        let Some(session) = &self.session else {
            self.called = true;
            return self.reject(Reason::NoSession, turn);
        };
        let counter = session.likely + hint.wrapping_sub(session.likely) % HINTS;
        let decoder = Decoder::new(self.settings.protocol, &session.keys, counter);
        let frame = Frame { counter, decoder, symbols: Vec::new(), septets: None };
        self.state = State::Frame(Box::new(frame));
    }

    fn read_frame(&mut self, symbol: Symbol, turn: &mut Turn) {
        let (State::Frame(frame), Some(session)) = (&mut self.state, &mut self.session) else {
            return;
        };
        match (symbol, &mut frame.septets) {
            (Symbol::Mark(Mark::Abort), None) => {
                session.likely = (frame.counter + 1).min(seal::COUNTERS);
                self.reject(Reason::Abandoned, turn);
                self.state = State::Idle;
            }
            (Symbol::Mark(Mark::End), None) => frame.septets = Some(Vec::new()),
            (_, None) if frame.symbols.len() < MAX_SYMBOLS => {
                frame.symbols.push(symbol);
                if let Some(message) = frame.decoder.push(symbol) {
                    let counter = frame.counter;
                    self.accept(message, counter, turn);
                    self.state = State::Skipping(1 + COUNTER_LEN);
                }
            }
            (Symbol::Data(septet), Some(septets)) => {
                septets.push(septet);
                if septets.len() == COUNTER_LEN {
                    match frame.reread(&self.settings, &session.keys) {
                        Some((message, counter)) => self.accept(message, counter, turn),
                        None => self.reject(Reason::BadTag, turn),
                    }
                    self.state = State::Idle;
                }
            }
            _ => self.reject(Reason::BadTag, turn),
        }
    }

    /// The tag is right.
    fn accept(&mut self, message: Vec<u8>, counter: u32, turn: &mut Turn) {
        let Some(session) = self.session.as_mut().filter(|session| counter >= session.floor) else {
            return self.reject(Reason::Replay, turn);
        };
        (session.floor, session.likely) = (counter + 1, counter + 1);
        self.trust_timing();
        self.player.deliver(message, turn);
    }

    fn reject(&mut self, cause: impl Into<Cause>, turn: &mut Turn) {
        self.player.spoil(turn.now);
        turn.deny(cause);
        self.state = State::Skipping(usize::MAX);
    }

    fn interrupt(&mut self, next: State, turn: &mut Turn) {
        match self.state {
            State::Frame(_) => self.reject(Reason::Cut, turn),
            State::Handshake(_) => self.reject(keys::Reason::Malformed, turn),
            State::Idle | State::Skipping(_) => {}
        }
        (self.state, self.longest_gap) = (next, 0);
    }
}

impl Frame {
    /// Tries the counter that ends the frame, since the suggested one gave no right tag.
    fn reread(&self, settings: &Settings, keys: &Keys) -> Option<(Vec<u8>, u32)> {
        let counter = seal::read_counter(self.septets.as_ref()?).filter(|&counter| {
            counter != self.counter && counter % HINTS == self.counter % HINTS
        })?;
        let mut decoder = Decoder::new(settings.protocol, keys, counter);
        Some((self.symbols.iter().find_map(|&symbol| decoder.push(symbol))?, counter))
    }
}

fn handshake(bytes: &[u8]) -> Result<eke::Message, keys::Reason> {
    let (&kind, body) = bytes.split_first().ok_or(keys::Reason::Malformed)?;
    if kind >> 4 != VERSION {
        return Err(keys::Reason::Version);
    }
    eke::Message::new(kind & 0x0f, body).ok_or(keys::Reason::Malformed)
}
