//! The verdict on one fragment under one link's rules.

use super::Reason;
use super::indexes::Indexes;
use super::rules::{Grant, Grants, Rules};
use crate::stage::End;
use crate::wire::dnp3::app::{self, Apdu, Malformed};
use crate::wire::dnp3::library::{self, AUTHENTICATION, CLASS, COMMON_TIME};
use crate::wire::dnp3::objects::{self, Objects, Point, Range};

/// What a link allows.
#[derive(Clone, Copy)]
pub struct Judge<'a> {
    pub rules: &'a Rules,
    pub housekeeping: bool,
}

/// The function of a link's latest request with each sequence number.
#[derive(Clone, Default)]
pub struct Asked([Option<u8>; 16]);

#[derive(Clone, Debug, PartialEq)]
pub struct Denial {
    pub reason: Reason,
    pub malformed: Option<Malformed>,
    /// A rule must allow the function in itself, whatever its objects.
    pub needs_function: bool,
    pub offences: Vec<Offence>,
    /// For [`Reason::Withheld`], the response that the master may see.
    pub rebuilt: Option<Vec<u8>>,
}

/// What no rule allows, of one object header.
#[derive(Clone, Debug, PartialEq)]
pub struct Offence {
    pub reason: Reason,
    pub group: u8,
    pub variation: u8,
    /// `None` for an object that has no index.
    pub indexes: Option<Indexes>,
    /// The analog outputs among them, each with the value that it was to be given.
    pub values: Vec<(u32, f64)>,
}

impl Asked {
    pub fn note(&mut self, request: &[u8]) {
        // A challenge and its reply come between a request and its response, under its number.
        if let &[control, function, ..] = request
            && app::is_answered(function)
            && function != app::AUTHENTICATE_REQUEST
        {
            self.0[usize::from(control & app::SEQUENCE)] = Some(function);
        }
    }

    /// Whether these objects only report on a request, and so need no rule of their own.
    fn explains(&self, response: &Apdu, &Objects { group, variation, .. }: &Objects) -> bool {
        let request = self.0[usize::from(response.sequence())];
        let is_first = response.function == app::RESPONSE && response.has(app::FIR);
        request.is_some_and(|function| match function {
            _ if !is_first => false,
            app::SELECT..=app::DIRECT_OPERATE => {
                matches!(group, library::BINARY_COMMAND | library::ANALOG_COMMAND)
            }
            app::COLD_RESTART | app::WARM_RESTART | app::DELAY_MEASURE => {
                group == library::TIME_DELAY
            }
            app::WRITE => (group, variation) == FILE_TRANSPORT_STATUS,
            app::OPEN_FILE..=app::ABORT_FILE => group == library::FILE,
            app::ACTIVATE_CONFIGURATION => group == library::OPERATION_STATUS,
            _ => false,
        })
    }
}

impl Denial {
    pub fn new(reason: Reason) -> Denial {
        Denial {
            reason,
            malformed: None,
            needs_function: false,
            offences: Vec::new(),
            rebuilt: None,
        }
    }
}

/// The first and last objects of an aggressive-mode fragment. They ask for nothing themselves.
/// There is one of each: a device that did not count would read any more as headers.
pub fn is_envelope(objects: &Objects) -> bool {
    objects.group == AUTHENTICATION
        && ENVELOPE.contains(&objects.variation)
        && objects.range == Range::Count(1)
}

impl Judge<'_> {
    pub fn fragment(&self, from: End, bytes: &[u8], asked: &Asked) -> Result<(), Denial> {
        let malformed = |fault| Denial { malformed: Some(fault), ..Denial::new(Reason::Malformed) };
        let &function = bytes.get(1).ok_or_else(|| malformed(Malformed::ShortHeader))?;
        // Old masters ask for their requests to be confirmed.
        let is_bare_confirm = function == app::CONFIRM && bytes.len() == 2;
        if app::is_response(function) != (from == End::Server) && !is_bare_confirm {
            return Err(Denial::new(Reason::WrongDirection));
        }
        if self.rules.is_unconditional(function) {
            return Ok(());
        }
        let apdu = Apdu::parse(bytes).map_err(malformed)?;
        // Many fragments have one header at most, and so need no list.
        let list: Vec<Objects>;
        let first = apdu.headers().next().transpose().map_err(malformed)?;
        let headers = if first.is_none_or(|first| first.bytes.len() == apdu.objects.len()) {
            first.as_slice()
        } else {
            list = apdu.headers().collect::<Result<_, _>>().map_err(malformed)?;
            &list
        };
        let inner = match headers {
            [first, inner @ .., last]
                if [first, last].map(|h| is_envelope(h).then_some(h.variation))
                    == ENVELOPE.map(Some) =>
            {
                inner
            }
            all => all,
        };
        if apdu.iin.is_none() {
            // A device that joined fragments would read the next one's objects under this function.
            if !apdu.has(app::FIR | app::FIN) && !is_bare_confirm {
                return Err(malformed(Malformed::PartialRequest));
            }
            return self.request(function, inner);
        }
        self.response(&apdu, inner, headers.iter().any(is_envelope), asked)
    }

    fn request(&self, function: u8, headers: &[Objects]) -> Result<(), Denial> {
        let (mut grants, mut offences) = (self.rules.grants(), Vec::new());
        for objects in headers {
            if !(self.housekeeping && is_housekeeping(function, objects)) {
                let grant = grants.get(function, objects.group, objects.variation);
                offences.extend(offence(function, objects, grant));
            }
        }
        let is_covered = self.rules.covers(function);
        let needs_function = match function {
            app::CONFIRM => !self.housekeeping && !is_covered,
            // A device may well restart whatever objects come with the request.
            _ if headers.is_empty() || acts_on_device(function) => {
                !self.rules.allows_bare(function)
            }
            _ => false,
        };
        let reason = match offences.first() {
            None if !needs_function => return Ok(()),
            Some(first) if is_covered && !needs_function => first.reason,
            _ => Reason::Function,
        };
        Err(Denial { needs_function, offences, ..Denial::new(reason) })
    }

    fn response(
        &self,
        apdu: &Apdu,
        headers: &[Objects],
        has_mac: bool,
        asked: &Asked,
    ) -> Result<(), Denial> {
        let (offences, kept) = self.sift(apdu, headers, asked);
        let reason = if !self.may_respond(apdu.function, headers, asked) {
            Reason::Function
        } else if offences.is_empty() {
            return Ok(());
        } else if has_mac || apdu.function == app::AUTHENTICATE_RESPONSE {
            Reason::CannotRebuild
        } else {
            Reason::Withheld
        };
        let rebuilt =
            (reason == Reason::Withheld).then(|| Apdu { objects: &kept, ..*apdu }.to_bytes());
        let needs_function = offences.is_empty();
        Err(Denial { needs_function, offences, rebuilt, ..Denial::new(reason) })
    }

    /// What the master may not see of a response and, if there is any, the objects that are left.
    fn sift(&self, apdu: &Apdu, headers: &[Objects], asked: &Asked) -> (Vec<Offence>, Vec<u8>) {
        let function = apdu.function;
        let (mut grants, mut offences, mut kept) = (self.rules.grants(), Vec::new(), Vec::new());
        for (place, objects) in headers.iter().enumerate() {
            let is_implied = asked.explains(apdu, objects)
                || objects.group == COMMON_TIME && allows_relative_times(&mut grants, function);
            let grant = grants.get(function, objects.group, objects.variation);
            let Some(offence) = offence(function, objects, grant).filter(|_| !is_implied) else {
                if !offences.is_empty() {
                    kept.extend_from_slice(objects.bytes);
                }
                continue;
            };
            if offences.is_empty() {
                headers[..place].iter().for_each(|earlier| kept.extend_from_slice(earlier.bytes));
            }
            if offence.indexes.is_some() {
                let may_see =
                    |point: &Point| point.index.is_some_and(|i| grant.indexes.contains(i));
                objects.write_subset(&mut kept, may_see);
            }
            offences.push(offence);
        }
        (offences, kept)
    }

    /// Whether the response may go on at all, with whatever is left of it.
    fn may_respond(&self, function: u8, headers: &[Objects], asked: &Asked) -> bool {
        let is_covered = self.rules.covers(function);
        match function {
            app::RESPONSE => is_covered || self.housekeeping || asked.0.iter().any(Option::is_some),
            app::UNSOLICITED_RESPONSE => {
                self.rules.allows_bare(function)
                    || (is_covered || self.housekeeping) && !self.has_events_to_poll(headers)
            }
            _ => is_covered,
        }
    }

    /// Whether only a poll would bring the master any of these events. If it confirmed an
    /// unsolicited response that had been emptied of them, the outstation would discard them.
    fn has_events_to_poll(&self, headers: &[Objects]) -> bool {
        let mut grants = self.rules.grants();
        headers.iter().filter(|objects| library::is_event(objects.group)).any(|objects| {
            let Objects { group, variation, .. } = *objects;
            let unsolicited = &grants.get(app::UNSOLICITED_RESPONSE, group, variation).indexes;
            let spans = objects.points().map(|point| span(&point));
            let withheld = Vec::from_iter(spans.filter(|&span| !unsolicited.covers(span)));
            let polled = &grants.get(app::RESPONSE, group, variation).indexes;
            withheld.into_iter().any(|span| polled.covers(span))
        })
    }
}

/// The variations of an aggressive-mode request and of its MAC.
const ENVELOPE: [u8; 2] = [3, 9];
const FILE_TRANSPORT_STATUS: (u8, u8) = (library::FILE, 6);
/// The most gaps that are looked for in one range.
const MAX_GAPS: usize = 16;

/// Events with relative times mean nothing without the common time in front of them.
fn allows_relative_times(grants: &mut Grants, function: u8) -> bool {
    let is_allowed = |&(group, variation)| grants.get(function, group, variation).exists;
    library::RELATIVE_TIMES.iter().any(is_allowed)
}

fn offence(function: u8, objects: &Objects, grant: &Grant) -> Option<Offence> {
    let &Objects { group, variation, .. } = objects;
    let offence = |reason, indexes, values| {
        let reason = if grant.exists { reason } else { Reason::Object };
        Some(Offence { reason, group, variation, indexes, values })
    };
    // A pattern control block has no index, but a device might act on one that it is given.
    let is_indexed = library::has_indexes(group, variation)
        || group == library::BINARY_COMMAND && lists_indexes(objects);
    if !is_indexed {
        let is_allowed = grant.is_for_unindexed || group == CLASS && grant.exists;
        return if is_allowed { None } else { offence(Reason::Object, None, Vec::new()) };
    }
    let mut denied = outside(&grant.indexes, objects);
    let reason = if denied.is_empty() { Reason::Value } else { Reason::Index };
    let mut values = Vec::new();
    if sets_analog_output(function, group, variation) && !grant.unlimited.is_every() {
        let is_single = library::is_single_precision(group, variation);
        // With no value to judge, only a rule that limits none will do.
        denied.extend(objects.points().next().is_none().then_some(Indexes::EVERY));
        for point in objects.points() {
            let value = library::analog_output(group, variation, point.data).unwrap_or(f64::NAN);
            if !grant.allows_value(span(&point), value, is_single) {
                denied.push(span(&point));
                values.extend(point.index.map(|index| (index, value)));
            }
        }
    }
    if denied.is_empty() { None } else { offence(reason, Some(Indexes::from_iter(denied)), values) }
}

/// The ranges of indexes that a header may mean, and that are not `allowed`.
fn outside(allowed: &Indexes, objects: &Objects) -> Vec<(u32, u32)> {
    match objects.range {
        _ if allowed.is_every() => Vec::new(),
        Range::Indexes(first, last) if allowed.covers((first, last)) => Vec::new(),
        Range::Indexes(first, last) => allowed.missing((first, last)).take(MAX_GAPS).collect(),
        _ if lists_indexes(objects) => {
            objects.points().map(|p| span(&p)).filter(|&span| !allowed.covers(span)).collect()
        }
        // All points, the first few, or addresses in memory: any index may be meant.
        _ => vec![Indexes::EVERY],
    }
}

fn lists_indexes(objects: &Objects) -> bool {
    objects.points().next().is_some_and(|point| point.index.is_some())
}

/// The first and last index that a point may have.
fn span(point: &Point) -> (u32, u32) {
    point.index.map_or(Indexes::EVERY, |index| (index, index))
}

fn sets_analog_output(function: u8, group: u8, variation: u8) -> bool {
    library::is_analog_output(group)
        && !app::is_response(function)
        && objects::has_values(function, group, variation)
}

/// From the restarts to saving the configuration, the clock functions, and activating one.
fn acts_on_device(function: u8) -> bool {
    (app::COLD_RESTART..app::ENABLE_UNSOLICITED).contains(&function)
        || matches!(
            function,
            app::DELAY_MEASURE | app::RECORD_CURRENT_TIME | app::ACTIVATE_CONFIGURATION
        )
}

fn is_housekeeping(function: u8, objects: &Objects) -> bool {
    const RESTART: u32 = 7;
    match (function, objects.group, objects.variation) {
        (app::WRITE, library::INDICATIONS, 1) => {
            objects.range == Range::Indexes(RESTART, RESTART)
                && objects.points().all(|point| point.data == [0])
        }
        (app::ENABLE_UNSOLICITED | app::DISABLE_UNSOLICITED, CLASS, 1..=4) => true,
        _ => false,
    }
}
