//! The limiter's stage: it hands each fragment of a conversation to the link that it belongs to.

use std::collections::BTreeMap;

use baywall_common::Nanos;

use super::Reason;
use super::backlog::Backlog;
use super::buffer::{Account, Buffer};
use super::events::Contents;
use super::exchange::{Exchange, Step};
use super::observer::Observer;
use crate::dnp3::Fragment;
use crate::policy::{Dnp3, Transport};
use crate::record::Record;
use crate::stage::{End, NEVER, Shared, Stage, Turn};
use crate::wire::dnp3::app::{self, Apdu};
use crate::wire::dnp3::link::SELF_ADDRESS;

pub struct Pacer {
    buffer: Shared<Buffer>,
    links: Vec<Link>,
    is_passive: bool,
}

/// One source's conversations. Over TCP there are two while a dead connection has yet to time out.
/// Over UDP there is one, whichever of the master's ports a datagram uses.
#[derive(Default)]
pub struct Conversations {
    /// By age.
    open: BTreeMap<u64, Exchange>,
    opened: u64,
    /// What the last conversation left for the next.
    parked: Option<Backlog>,
    observer: Observer,
}

struct Link {
    master: u16,
    outstation: u16,
    is_udp: bool,
    /// Its source's place in the buffer.
    slot: usize,
    /// Its place among the source's conversations, from its first fragment on.
    conversation: Option<u64>,
    // What its exchange said after its last turn, so that asking takes no lock.
    deadline: Nanos,
    is_full: bool,
    awaits_control: bool,
}

/// A fragment with its header and, if it is a response, its events.
enum Input<'a> {
    Request(&'a Fragment, Apdu<'a>),
    Response(&'a Fragment, Apdu<'a>, Contents),
}

impl Pacer {
    pub fn new<'a>(
        buffer: Shared<Buffer>,
        links: impl Iterator<Item = &'a Dnp3>,
        is_passive: bool,
    ) -> Pacer {
        let link = |link: &Dnp3| Link {
            master: link.master.address,
            outstation: link.outstation.address,
            is_udp: link.transport == Transport::Udp,
            slot: buffer.lock().slot_of(link),
            conversation: None,
            deadline: NEVER,
            is_full: false,
            awaits_control: false,
        };
        Pacer { links: links.map(link).collect(), buffer, is_passive }
    }

    /// Gives a link a turn, for a fragment or for its deadline.
    fn act(
        &mut self,
        place: usize,
        input: Option<(End, &Fragment)>,
        turn: &mut Turn<'_, Fragment>,
    ) {
        let link = &mut self.links[place];
        let mut buffer = self.buffer.lock();
        let (conversations, mut account) = buffer.open(link.slot, turn.now, turn.record);
        let input = input.and_then(|(from, fragment)| Input::read(from, fragment, &account, turn));
        if self.is_passive {
            let observer = &mut conversations.observer;
            let excess = observe(observer, input, &mut account, turn);
            link.deadline = observer.retry_at.unwrap_or(NEVER);
            return account.close(observer.held(), excess);
        }
        let exchange = conversations.exchange(link);
        let step = &mut Step { account: &mut account, turn };
        match input {
            Some(Input::Request(fragment, request)) => exchange.request(fragment, &request, step),
            Some(Input::Response(fragment, response, contents)) => {
                exchange.response(fragment, &response, contents, step);
            }
            None => exchange.poll(step),
        }
        link.deadline = exchange.deadline();
        (link.is_full, link.awaits_control) = (exchange.is_full(), exchange.awaits_control());
        account.close(conversations.held(), 0);
    }

    /// Takes a request to the self address, which any of its master's outstations may answer.
    #[cold]
    fn ask_all(&mut self, request: Fragment, turn: &mut Turn<'_, Fragment>) {
        let Ok(apdu) = Apdu::parse(request.bytes()) else { return };
        let is_reached = |place: &usize| self.links[*place].master == request.source;
        let places = Vec::from_iter((0..self.links.len()).filter(is_reached));
        if self.is_passive {
            places.iter().for_each(|&place| self.act(place, Some((End::Client, &request)), turn));
            turn.send(End::Server, request);
        } else if let [place] = places[..] {
            self.act(place, Some((End::Client, &request)), turn);
        } else if apdu.function == app::CONFIRM {
            // Each gets its own, since one may have events held that it must not yet forget.
            for place in places {
                let Link { master, outstation, .. } = self.links[place];
                let confirm = Fragment::new(master, outstation, request.bytes().into());
                self.act(place, Some((End::Client, &confirm)), turn);
            }
        } else {
            turn.send(End::Server, request.clone());
            for place in places {
                let (link, mut buffer) = (&mut self.links[place], self.buffer.lock());
                let (conversations, _) = buffer.open(link.slot, turn.now, turn.record);
                conversations.exchange(link).overhear(&request, &apdu);
                drop(buffer);
                self.act(place, None, turn);
            }
        }
    }
}

impl Stage<Fragment> for Pacer {
    fn receive(&mut self, from: End, fragment: Fragment, turn: &mut Turn<'_, Fragment>) {
        let addresses = match from {
            End::Client => (fragment.source, fragment.destination),
            End::Server => (fragment.destination, fragment.source),
        };
        let place = self.links.iter().position(|link| (link.master, link.outstation) == addresses);
        // A master takes measurements from no other function.
        let is_relevant = Apdu::parse(fragment.bytes()).is_ok_and(|apdu| {
            from == End::Client
                || matches!(apdu.function, app::RESPONSE | app::UNSOLICITED_RESPONSE)
        });
        match place.filter(|_| is_relevant) {
            Some(place) => {
                self.act(place, Some((from, &fragment)), turn);
                if self.is_passive {
                    turn.send(from.other(), fragment);
                }
            }
            None if is_relevant && fragment.destination == SELF_ADDRESS => {
                self.ask_all(fragment, turn)
            }
            None => turn.send(from.other(), fragment),
        }
    }

    fn deadline(&self) -> Nanos {
        self.links.iter().map(|link| link.deadline).min().unwrap_or(NEVER)
    }

    fn poll(&mut self, turn: &mut Turn<'_, Fragment>) {
        for place in 0..self.links.len() {
            if self.links[place].deadline <= turn.now {
                self.act(place, None, turn);
            }
        }
    }

    /// A closed window would also stop the answer to a control, and the other outstations behind
    /// the same gateway.
    fn is_ready_for(&self, from: End) -> bool {
        from == End::Client
            || self.links.is_empty()
            || self.links.iter().any(|link| !link.is_full || link.awaits_control)
    }

    fn close(&mut self, now: Nanos, record: &mut Record) {
        let mut buffer = self.buffer.lock();
        for link in &mut self.links {
            let Some(conversation) = link.conversation.take() else { continue };
            let is_paced = buffer.has(link.slot);
            let (conversations, account) = buffer.open(link.slot, now, record);
            let Some(mut exchange) = conversations.open.remove(&conversation) else { continue };
            let backlog = exchange.hand_over();
            let is_latest = conversation == conversations.opened;
            let fate = match (is_latest, is_paced) {
                (true, true) => "wait for the next connection",
                (true, false) => "their link is no longer paced, so they are lost",
                (false, _) => "are lost",
            };
            account.strand(backlog.only_copies(), fate, record);
            if is_latest {
                conversations.parked = Some(backlog);
            }
            account.close(conversations.held(), 0);
        }
    }
}

impl Conversations {
    /// Forgets every held event, and counts those of which there is no other copy.
    pub fn abandon(&mut self) -> usize {
        let backlogs = self.open.values_mut().map(Exchange::hand_over).chain(self.parked.take());
        backlogs.map(|backlog| backlog.only_copies()).sum()
    }

    fn exchange(&mut self, link: &mut Link) -> &mut Exchange {
        // Over UDP the exchange moves to the port that is in use, whose stage then runs its timer.
        let is_current = |place: &u64| !link.is_udp || *place == self.opened;
        let place = link.conversation.filter(is_current).unwrap_or_else(|| self.open(link));
        link.conversation = Some(place);
        self.open.get_mut(&place).expect("only its own link closes it")
    }

    /// A new conversation takes over the backlog, since the source offers the same events in it.
    fn open(&mut self, link: &Link) -> u64 {
        let moved = link.is_udp.then(|| self.open.remove(&self.opened)).flatten();
        let exchange = moved.unwrap_or_else(|| {
            let latest = self.open.get_mut(&self.opened);
            let backlog = self.parked.take().or_else(|| latest.map(Exchange::hand_over));
            Exchange::new(link.master, link.outstation, backlog.unwrap_or_default())
        });
        self.opened += 1;
        self.open.insert(self.opened, exchange);
        self.opened
    }

    fn held(&self) -> usize {
        let backlogs = self.open.values().map(Exchange::backlog).chain(&self.parked);
        backlogs.map(|backlog| backlog.waiting().len()).sum()
    }
}

impl<'a> Input<'a> {
    fn read(
        from: End,
        fragment: &'a Fragment,
        account: &Account<'_>,
        turn: &mut Turn<'_, Fragment>,
    ) -> Option<Input<'a>> {
        let apdu = Apdu::parse(fragment.bytes()).ok()?;
        if from == End::Client {
            return Some(Input::Request(fragment, apdu));
        }
        let contents = Contents::read(&apdu).inspect_err(|fault| {
            turn.record.deny(Reason::Uncountable, turn.now, || {
                account.detail(format!("the events of a response cannot be counted: {fault}"))
            });
        });
        Some(Input::Response(fragment, apdu, contents.ok()?))
    }
}

/// A passive link's turn. Returns how many events could not even have waited here.
fn observe(
    observer: &mut Observer,
    input: Option<Input<'_>>,
    account: &mut Account<'_>,
    turn: &mut Turn<'_, Fragment>,
) -> usize {
    match input {
        Some(Input::Response(_, response, contents)) => {
            return observer.response(&response, contents, account, turn.now, turn.record);
        }
        Some(Input::Request(_, request)) => observer.request(&request, turn.now),
        None => observer.release(account, turn.record),
    }
    0
}
