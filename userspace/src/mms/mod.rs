//! The rules for MMS services. `docs/mms.md` says which request needs which.
//!
//! A client's message is held until it is whole and judged. What the server sends is only cut into
//! packets, so that a refusal can go in between two of its messages.

mod messages;
mod needs;
#[cfg(any(test, feature = "internals"))]
pub mod samples;
#[cfg(test)]
mod tests;

use std::mem;
use std::net::IpAddr;

use baywall_common::Nanos;

use self::messages::{Broken, Gathered, MAX_MESSAGE, Messages};
use self::needs::Need;
use crate::policy::Service;
use crate::record::{Detail, Record};
use crate::stage::{End, Flow, Setup, Stage, Turn};
use crate::wire::mms::Malformed;
use crate::wire::mms::pdu::Pdu;
use crate::wire::mms::session::{Message, Value};
use crate::wire::mms::tpkt::{self, Deframer, Unit};

/// The client is not read while this much of refusals waits for the server to end a message.
const MAX_REFUSALS: usize = 4096;
/// IEC 61850 allows 129 characters in a reference.
const LOGGED_NAME: usize = 160;

baywall_common::reasons! {
    /// Why an MMS message is denied.
    Reason {
        Service = "mms.service_denied": "the request needs a service that its [[mms]] rule does not list",
        Malformed = "mms.malformed": "the message cannot be read far enough to tell what it asks for",
        TooLong = "mms.too_long": "the client's message is longer than 128 KiB",
    }
}

/// The stage of a flow that has an `[[mms]]` rule.
pub fn stage(setup: &Setup, flow: &Flow) -> Box<dyn Stage<Vec<u8>>> {
    let rule = setup.mms(flow).next();
    let judge = Judge::Rule {
        name: rule.map(|rule| rule.name.clone()).unwrap_or_default(),
        services: rule.and_then(|rule| rule.services.clone()).unwrap_or_default(),
        client: flow.client.ip(),
    };
    Box::new(Association::new(judge, flow.passive))
}

/// A passive stage that denies nothing, and calls `seen` with each service that a rule would need.
/// `None` means that only `"all"` would do.
pub fn watch(seen: impl FnMut(Option<Service>) + Send + 'static) -> Box<dyn Stage<Vec<u8>>> {
    Box::new(Association::new(Judge::Watcher(Box::new(seen)), true))
}

struct Association {
    judge: Judge,
    is_passive: bool,
    requests: Messages,
    responses: Deframer,
    /// The server has sent part of a message.
    is_responding: bool,
    refusals: Vec<u8>,
}

/// Who hears what a request needs: a rule, or `learn`.
enum Judge {
    Rule { name: String, services: Vec<Service>, client: IpAddr },
    Watcher(Box<dyn FnMut(Option<Service>) + Send>),
}

impl Association {
    fn new(judge: Judge, is_passive: bool) -> Association {
        Association {
            judge,
            is_passive,
            requests: Messages::default(),
            responses: Deframer::default(),
            is_responding: false,
            refusals: Vec::new(),
        }
    }

    fn hear_client(&mut self, bytes: &[u8], turn: &mut Turn<'_, Vec<u8>>) {
        self.requests.push(bytes);
        loop {
            let (reason, message) = match self.requests.pop() {
                Ok(None) => return,
                Ok(Some(gathered)) => {
                    if gathered.message.is_empty() || self.allows(&gathered, turn) {
                        turn.send(End::Server, gathered.packets);
                    }
                    continue;
                }
                Err(Broken::Framing(fault)) => (Reason::Malformed, unreadable(fault)),
                Err(Broken::TooLong) => {
                    (Reason::TooLong, format!("a message is longer than {MAX_MESSAGE} bytes"))
                }
            };
            self.judge.deny(reason, turn.now, turn.record, || message);
            if !self.is_passive {
                turn.reset = true;
                return self.requests.gap();
            }
            self.requests.skip();
        }
    }

    fn allows(&mut self, gathered: &Gathered, turn: &mut Turn<'_, Vec<u8>>) -> bool {
        let read = Message::parse(&gathered.message).and_then(|message| match message {
            Message::Data(value) => Ok(Some((value.context, Pdu::parse(value.bytes)?))),
            Message::Connect | Message::End => Ok(None),
        });
        let (context, pdu) = match read {
            Ok(Some(data)) => data,
            Ok(None) => return true,
            Err(_) if gathered.is_doubtful => return false,
            Err(fault) => {
                self.judge.deny(Reason::Malformed, turn.now, turn.record, || unreadable(fault));
                return false;
            }
        };
        let needs = needs::of(&pdu);
        let is_allowed = match &needs {
            Ok(needs) => self.judge.allows(needs, turn),
            Err(fault) => {
                self.judge.deny(Reason::Malformed, turn.now, turn.record, || unreadable(*fault));
                false
            }
        };
        if let (false, false, Pdu::Request(request)) = (is_allowed, self.is_passive, pdu) {
            // A device refuses a control with a failed write. libiec61850 reports a confirmed
            // error there as a timeout, which leaves an operator unsure whether it was carried out.
            let is_control = needs.iter().flatten().any(|it| it.service == Some(Service::Control));
            let pdu = request.failed_write().filter(|_| is_control);
            let refusal = Value { context, bytes: &pdu.unwrap_or(request.refusal()) }.to_message();
            self.refusals.extend(tpkt::data(&refusal, true));
            self.send_refusals(turn);
        }
        is_allowed
    }

    fn hear_server(&mut self, bytes: &[u8], turn: &mut Turn<'_, Vec<u8>>) {
        self.responses.push(bytes);
        loop {
            match self.responses.pop() {
                Ok(None) => return,
                Ok(Some(packet)) => {
                    if let Ok(Unit::Data { bytes, is_last }) = Unit::parse(packet) {
                        self.is_responding = !is_last && (self.is_responding || !bytes.is_empty());
                    }
                    turn.send(End::Client, packet.to_vec());
                    self.send_refusals(turn);
                }
                Err(Malformed(part)) => {
                    let message = || format!("the server sent a {part} that cannot be read");
                    self.judge.deny(Reason::Malformed, turn.now, turn.record, message);
                    (turn.reset, self.responses) = (true, Deframer::default());
                }
            }
        }
    }

    fn send_refusals(&mut self, turn: &mut Turn<'_, Vec<u8>>) {
        if !self.is_responding && !self.refusals.is_empty() {
            turn.send(End::Client, mem::take(&mut self.refusals));
        }
    }
}

impl Stage<Vec<u8>> for Association {
    fn receive(&mut self, from: End, bytes: Vec<u8>, turn: &mut Turn<'_, Vec<u8>>) {
        match from {
            End::Client => self.hear_client(&bytes, turn),
            End::Server if self.is_passive => {}
            End::Server => self.hear_server(&bytes, turn),
        }
    }

    fn gap(&mut self, from: End, _: &mut Turn<'_, Vec<u8>>) {
        if from == End::Client {
            self.requests.gap();
        }
    }

    fn is_ready_for(&self, from: End) -> bool {
        from == End::Server || self.refusals.len() < MAX_REFUSALS
    }

    fn close(&mut self, now: Nanos, record: &mut Record) {
        // A capture may stop anywhere.
        if let (held @ 1.., false) = (self.requests.held(), self.is_passive) {
            let message = || format!("the connection ended {held} bytes into a message");
            self.judge.deny(Reason::Malformed, now, record, message);
        }
    }
}

impl Judge {
    fn allows(&mut self, needs: &[Need<'_>], turn: &mut Turn<'_, Vec<u8>>) -> bool {
        let (name, services, client) = match self {
            Judge::Rule { name, services, client } => (name, services, client),
            Judge::Watcher(seen) => {
                needs.iter().for_each(|need| seen(need.service));
                return true;
            }
        };
        let is_missing = |need: &&Need<'_>| need.service.is_none_or(|it| !services.contains(&it));
        let Some(need) = needs.iter().find(is_missing) else { return true };
        turn.record.deny(Reason::Service, turn.now, || describe(need).rule(&**name).source(client));
        false
    }

    fn deny(
        &mut self,
        reason: Reason,
        now: Nanos,
        record: &mut Record,
        message: impl FnOnce() -> String,
    ) {
        match self {
            Judge::Rule { name, client, .. } => {
                record.deny(reason, now, || Detail::new(message()).rule(&**name).source(client));
            }
            Judge::Watcher(seen) => seen(None),
        }
    }
}

fn describe(need: &Need<'_>) -> Detail {
    let Need { service, action, name } = *need;
    let what = match (name.domain, name.item) {
        (_, "") => action.to_owned(),
        ("", item) => format!("{action} {item:.LOGGED_NAME$}"),
        (domain, item) => format!("{action} {domain:.LOGGED_NAME$}/{item:.LOGGED_NAME$}"),
    };
    match service.map(Service::name) {
        Some(word) => Detail::new(format!("{what} needs \"{word}\""))
            .fix(format!("add \"{word}\" to `services`")),
        None => Detail::new(format!("{what} was asked for")).fix("services = \"all\""),
    }
}

fn unreadable(Malformed(part): Malformed) -> String {
    format!("the client's {part} cannot be read")
}
