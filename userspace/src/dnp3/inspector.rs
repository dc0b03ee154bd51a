//! The stage that holds each fragment to its link's rules, and acts on the verdict.

use std::collections::BTreeMap;
use std::sync::Arc;

use baywall_common::Nanos;

use super::judge::{Asked, Denial, Judge, is_envelope};
use super::links::{Link, Links};
use super::pieces::{Pieces, Progress};
use super::refusal::refusal;
use super::wording::Speaker;
use super::{Fragment, Reason};
use crate::policy::OnDeny;
use crate::stage::{End, Flow, Shared, Stage, Turn};
use crate::wire::dnp3::app::{self, Apdu};
use crate::wire::dnp3::link;

pub struct Inspector {
    flow: Flow,
    links: Arc<Links>,
    states: Shared<States>,
}

/// By the link's addresses.
#[derive(Default)]
pub struct States(BTreeMap<(u16, u16), Box<State>>);

#[derive(Default)]
struct State {
    asked: Asked,
    selected: Option<Selected>,
    pieces: Pieces,
    /// The first byte of the outstation's latest indications, for refusals.
    iin1: u8,
}

struct Selected {
    time: Nanos,
    sequence: u8,
    controls: Vec<u8>,
}

impl Inspector {
    pub fn new(flow: Flow, links: Arc<Links>, states: Shared<States>) -> Inspector {
        Inspector { flow, links, states }
    }

    fn request(&self, links: &[Arc<Link>], mut request: Fragment, turn: &mut Turn<Fragment>) {
        let mut states = self.states.lock();
        let Fragment { source, destination, .. } = request;
        let is_broadcast = link::is_broadcast(destination);
        if let (false, [link, ..]) = (is_broadcast, links) {
            match states.of(link).pieces.request(request.bytes()) {
                Progress::Unrelated => {}
                Progress::Early => return,
                Progress::Next(piece) => return answer(link, piece, turn),
                Progress::Renumbered(control) => {
                    request = Fragment::new(source, destination, vec![control, app::CONFIRM]);
                }
            }
        }
        let (bytes, is_passive) = (request.bytes(), self.flow.passive);
        let denied = links.iter().find_map(|link| {
            let state = states.of(link);
            let verdict = judge(link).fragment(End::Client, bytes, &state.asked);
            Some((link, verdict.and_then(|()| state.check_select(link, bytes, turn.now)).err()?))
        });
        for link in links {
            let state = states.of(link);
            state.note_select(link, bytes, denied.is_none(), turn.now);
            // A passive denial stops nothing. Its echo is not a second offence.
            if !is_broadcast && (denied.is_none() || is_passive) {
                state.asked.note(bytes);
            }
        }
        let Some((link, denial)) = denied else { return turn.send(End::Server, request) };
        self.log(End::Client, link, &request, &denial, turn);
        match link.on_deny {
            _ if is_passive => {}
            OnDeny::Refuse if !is_broadcast => {
                if let Some(bytes) = refusal(bytes, denial.reason, states.of(link).iin1) {
                    answer(link, bytes, turn);
                }
            }
            OnDeny::Refuse | OnDeny::Drop => {}
            OnDeny::Reset => turn.reset = true,
        }
    }

    fn response(&self, link: &Link, response: Fragment, turn: &mut Turn<Fragment>) {
        let mut states = self.states.lock();
        let state = states.of(link);
        let (bytes, is_passive) = (response.bytes(), self.flow.passive);
        let mut rebuilt = None;
        if let Err(denial) = judge(link).fragment(End::Server, bytes, &state.asked) {
            self.log(End::Server, link, &response, &denial, turn);
            let Some(bytes) = denial.rebuilt else { return };
            rebuilt = Some(bytes);
        }
        state.iin1 = bytes.get(2).copied().unwrap_or(state.iin1);
        let instead = if is_passive {
            Vec::from_iter(rebuilt)
        } else {
            state.pieces.response(bytes, rebuilt)
        };
        if instead.is_empty() {
            turn.send(End::Client, response);
        }
        instead.into_iter().for_each(|bytes| answer(link, bytes, turn));
    }

    fn log(
        &self,
        from: End,
        link: &Link,
        what: &Fragment,
        why: &Denial,
        turn: &mut Turn<Fragment>,
    ) {
        let speaker = Speaker::new(&self.flow, from, Some(link));
        turn.record.deny(why.reason, turn.now, || speaker.fragment(what, why));
    }
}

impl Stage<Fragment> for Inspector {
    fn receive(&mut self, from: End, fragment: Fragment, turn: &mut Turn<'_, Fragment>) {
        let addresses = (fragment.source, fragment.destination);
        match (from, self.links.of(from, addresses)) {
            (_, []) => turn.record.deny(Reason::WrongAddress, turn.now, || {
                Speaker::new(&self.flow, from, None).lost(Reason::WrongAddress, addresses)
            }),
            (End::Client, links) => self.request(links, fragment, turn),
            (End::Server, [link, ..]) => self.response(link, fragment, turn),
        }
    }
}

impl States {
    fn of(&mut self, link: &Link) -> &mut State {
        self.0.entry(link.addresses).or_default()
    }
}

impl State {
    fn check_select(&self, link: &Link, request: &[u8], now: Nanos) -> Result<(), Denial> {
        let (Some(age), Ok(operate)) = (link.settings.require_select, Apdu::parse(request)) else {
            return Ok(());
        };
        let matches = |select: &Selected| {
            now.saturating_sub(select.time) <= age
                && operate.sequence() == app::after(select.sequence)
                && controls(&operate) == select.controls
        };
        if operate.function != app::OPERATE || self.selected.as_ref().is_some_and(matches) {
            return Ok(());
        }
        Err(Denial::new(Reason::NoSelect))
    }

    /// A select outlives its operate, which the master may have to repeat, and no other request.
    fn note_select(&mut self, link: &Link, request: &[u8], is_allowed: bool, time: Nanos) {
        let (Some(_), Ok(request)) = (link.settings.require_select, Apdu::parse(request)) else {
            return;
        };
        self.selected = match request.function {
            app::CONFIRM | app::AUTHENTICATE_REQUEST | app::AUTHENTICATE_REQUEST_NO_ACK => return,
            app::OPERATE if is_allowed => return,
            app::SELECT if is_allowed => {
                Some(Selected { time, sequence: request.sequence(), controls: controls(&request) })
            }
            _ => None,
        };
    }
}

fn judge(link: &Link) -> Judge<'_> {
    Judge { rules: &link.rules, housekeeping: link.housekeeping }
}

/// Sends the master a fragment in the outstation's name.
fn answer(link: &Link, bytes: Vec<u8>, turn: &mut Turn<Fragment>) {
    let (master, outstation) = link.addresses;
    turn.send(End::Client, Fragment::new(outstation, master, bytes));
}

/// A request's objects, without the sequence number and MAC that aggressive mode gives each.
fn controls(request: &Apdu) -> Vec<u8> {
    match request.headers().collect::<Result<Vec<_>, _>>() {
        Ok(all) => all.iter().filter(|h| !is_envelope(h)).flat_map(|h| h.bytes).copied().collect(),
        Err(_) => request.objects.to_vec(),
    }
}
