//! Which of the policy's services a request needs.
//!
//! IEC 61850-8-1 maps controls, report control and settings all onto the MMS write, and a select
//! onto the read. They differ in the variable's name, `NODE$CONSTRAINT$OBJECT$ATTRIBUTE`.

use crate::policy::Service;
use crate::wire::ber::Element;
use crate::wire::mms::Malformed;
use crate::wire::mms::pdu::{self, Access, Name, Pdu, Variable, service::*};

/// The attributes that work a control. Edition 1 has them under the constraint SP too.
const CONTROL_ATTRIBUTES: [&str; 4] = ["Oper", "SBO", "SBOw", "Cancel"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need<'a> {
    /// Nothing stands for a request that only `"all"` allows.
    pub service: Option<Service>,
    /// What the request does, for the log.
    pub action: &'static str,
    /// Empty if the request was not read that far.
    pub name: Name<'a>,
}

pub fn of<'a>(pdu: &Pdu<'a>) -> Result<Vec<Need<'a>>, Malformed> {
    let plain = |service, action| Ok(vec![Need { service, action, name: Name::default() }]);
    let request = match pdu {
        Pdu::Request(request) => request.service()?,
        Pdu::Unconfirmed => return plain(Some(Service::Report), "a report"),
        Pdu::Housekeeping => return Ok(Vec::new()),
    };
    let (service, action) = match request.tag {
        // Clients use it as their keep-alive.
        STATUS => return Ok(Vec::new()),
        READ => return Access::of_read(request.value).map(of_read),
        WRITE => return Access::of_write(request.value).map(of_write),
        DEFINE_LIST => return pdu::definition(request.value).map(of_definition),
        DELETE_LIST => (Service::Report, "deleting a data set"),
        GET_NAME_LIST => (Service::Browse, "listing names"),
        IDENTIFY | GET_CAPABILITY_LIST => (Service::Browse, "identifying the server"),
        GET_VARIABLE_ATTRIBUTES
        | GET_LIST_ATTRIBUTES
        | GET_TYPE_ATTRIBUTES
        | GET_DOMAIN_ATTRIBUTES => (Service::Browse, "asking for a definition"),
        READ_JOURNAL | REPORT_JOURNAL_STATUS => (Service::Read, "reading a log"),
        FILE_DIRECTORY => (Service::File, "listing files"),
        FILE_OPEN | FILE_READ | FILE_CLOSE => (Service::File, "reading a file"),
        OBTAIN_FILE | FILE_RENAME | FILE_DELETE => (Service::File, "changing a file"),
        _ => return plain(None, "a service that IEC 61850 does not use"),
    };
    plain(Some(service), action)
}

fn of_read(access: Access<'_>) -> Vec<Need<'_>> {
    let read = |name| need(Service::Read, "reading", name);
    match access {
        Access::List(name) => vec![read(name)],
        Access::Variables(variables) if variables.is_empty() => vec![read(Name::default())],
        Access::Variables(variables) => variables
            .iter()
            .map(|variable| selection(variable).unwrap_or(read(variable.name)))
            .collect(),
    }
}

fn of_write<'a>((access, values): (Access<'a>, Vec<Element<'a>>)) -> Vec<Need<'a>> {
    // What cannot be told from a control needs both.
    let both = |action, name| [Service::Write, Service::Control].map(|it| need(it, action, name));
    let variables = match access {
        Access::List(name) => return both("writing the data set", name).to_vec(),
        Access::Variables(variables) => variables,
    };
    let mut needs = Vec::new();
    for (index, variable) in variables.iter().enumerate() {
        let name = variable.name;
        let is_nest = values.get(index).is_none_or(pdu::is_nest);
        match parts(name).nth(1) {
            Some("RP" | "BR") => needs.push(need(Service::Report, "setting up reports in", name)),
            None if is_nest || !variable.alternate_access.is_empty() => {
                needs.extend(both("writing into the logical node", name));
            }
            constraint
                if constraint.is_some_and(|it| it.eq_ignore_ascii_case("CO"))
                    || CONTROL_ATTRIBUTES.iter().any(|word| reaches(variable, word)) =>
            {
                needs.push(need(Service::Control, "operating", name));
            }
            _ => needs.push(need(Service::Write, "writing", name)),
        }
    }
    if needs.is_empty() {
        needs.push(need(Service::Write, "writing", Name::default()));
    }
    needs
}

/// Reading a data set reads its members, so one that selects may not be put in.
fn of_definition<'a>((name, members): (Name<'a>, Vec<Variable<'a>>)) -> Vec<Need<'a>> {
    let selections = members.iter().filter_map(selection);
    [need(Service::Report, "defining the data set", name)].into_iter().chain(selections).collect()
}

/// Reading `SBO` reserves a control, and so locks everybody else out of it.
fn selection<'a>(variable: &Variable<'a>) -> Option<Need<'a>> {
    reaches(variable, "SBO").then(|| need(Service::Control, "selecting", variable.name))
}

/// Whether the name has this attribute, or the alternate access may.
fn reaches(variable: &Variable<'_>, attribute: &str) -> bool {
    let is_it = |bytes: &[u8]| bytes.eq_ignore_ascii_case(attribute.as_bytes());
    parts(variable.name).skip(2).any(|part| is_it(part.as_bytes()))
        || variable.alternate_access.windows(attribute.len()).any(is_it)
}

/// Also cut at a dot, which a lenient server may take for a dollar sign.
fn parts<'a>(name: Name<'a>) -> impl Iterator<Item = &'a str> {
    name.item.split(['$', '.'])
}

fn need<'a>(service: Service, action: &'static str, name: Name<'a>) -> Need<'a> {
    Need { service: Some(service), action, name }
}
