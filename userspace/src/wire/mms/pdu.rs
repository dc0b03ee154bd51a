//! MMS PDUs, as far as it takes to tell what a request does and to refuse it.

use super::{Malformed, elements, inside, sole};
use crate::wire::ber::{self, Cursor, Element, Tag};

/// The tags of confirmed services (ISO 9506-2, 7.1).
pub mod service {
    use super::Tag;

    pub const STATUS: Tag = 0x80;
    pub const GET_NAME_LIST: Tag = 0xa1;
    pub const IDENTIFY: Tag = 0x82;
    pub const READ: Tag = 0xa4;
    pub const WRITE: Tag = 0xa5;
    pub const GET_VARIABLE_ATTRIBUTES: Tag = 0xa6;
    pub const DEFINE_LIST: Tag = 0xab;
    pub const GET_LIST_ATTRIBUTES: Tag = 0xac;
    pub const DELETE_LIST: Tag = 0xad;
    pub const GET_TYPE_ATTRIBUTES: Tag = 0xaf;
    pub const GET_DOMAIN_ATTRIBUTES: Tag = 0x9f25;
    pub const OBTAIN_FILE: Tag = 0xbf2e;
    pub const READ_JOURNAL: Tag = 0xbf41;
    pub const REPORT_JOURNAL_STATUS: Tag = 0xbf44;
    pub const GET_CAPABILITY_LIST: Tag = 0xbf47;
    pub const FILE_OPEN: Tag = 0xbf48;
    pub const FILE_READ: Tag = 0x9f49;
    pub const FILE_CLOSE: Tag = 0x9f4a;
    pub const FILE_RENAME: Tag = 0xbf4b;
    pub const FILE_DELETE: Tag = 0xbf4c;
    pub const FILE_DIRECTORY: Tag = 0xbf4d;
}

const CONFIRMED_REQUEST: Tag = 0xa0;
const CONFIRMED_RESPONSE: Tag = 0xa1;
const CONFIRMED_ERROR: Tag = 0xa2;
const UNCONFIRMED: Tag = 0xa3;
/// Response, error and reject; the three of cancel; the three of conclude.
const HOUSEKEEPING: [Tag; 9] = [0xa1, 0xa2, 0xa4, 0x85, 0x86, 0xa7, 0x8b, 0x8c, 0xad];
const INTEGER: Tag = 0x02;
const SEQUENCE: Tag = 0x30;
const IDENTIFIER: Tag = 0x1a;
const STRUCTURE: Tag = 0xa2;
// The fields of a confirmed error.
const INVOKE_ID: Tag = 0x80;
const SERVICE_ERROR: Tag = 0xa2;
// The fields of a read, a write and a list's definition.
const WITH_RESULT: Tag = 0x80;
const READ_ACCESS: Tag = 0xa1;
const DATA_LIST: Tag = 0xa0;
const MEMBERS: Tag = 0xa0;
// The two kinds of access.
const VARIABLES: Tag = 0xa0;
const LIST_NAME: Tag = 0xa1;
// The fields of a variable.
const BY_NAME: Tag = 0xa0;
const ALTERNATE_ACCESS: Tag = 0xa5;
// The scopes of a name.
const IN_SERVER: Tag = 0x80;
const IN_DOMAIN: Tag = 0xa1;
const IN_ASSOCIATION: Tag = 0x82;

/// The class `access`, and its code `object-access-denied`.
const ACCESS_DENIED: [u8; 5] = [0xa0, 3, 0x87, 1, 3];
/// A failure, with the data access error `object-access-denied`.
const WRITE_DENIED: [u8; 3] = [0x80, 1, 3];
/// So many fit in the smallest COTP unit that a client may ask for, 128 bytes.
const MAX_FAILURES: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pdu<'a> {
    Request(Request<'a>),
    /// An information report, or the like.
    Unconfirmed,
    /// Answers, cancels or concludes, and asks for nothing new.
    Housekeeping,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    invoke_id: &'a [u8],
    rest: &'a [u8],
}

/// What a read or write is about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Access<'a> {
    Variables(Vec<Variable<'a>>),
    /// A named list, which IEC 61850 calls a data set.
    List(Name<'a>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Variable<'a> {
    pub name: Name<'a>,
    /// Picks array elements or components of the variable. Empty if all of it is meant.
    pub alternate_access: &'a [u8],
}

/// Printable ASCII.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Name<'a> {
    /// The logical device. Empty for a name of the whole server or of the association.
    pub domain: &'a str,
    pub item: &'a str,
}

impl Pdu<'_> {
    pub fn parse(bytes: &[u8]) -> Result<Pdu<'_>, Malformed> {
        let pdu = sole(bytes).and_then(|pdu| match pdu.tag {
            CONFIRMED_REQUEST => {
                let mut fields = Cursor::new(pdu.value);
                let id = fields.read().ok().filter(|id| id.tag == INTEGER)?.value;
                let request = Request { invoke_id: id, rest: fields.rest() };
                (1..=5).contains(&id.len()).then_some(Pdu::Request(request))
            }
            UNCONFIRMED => Some(Pdu::Unconfirmed),
            tag => HOUSEKEEPING.contains(&tag).then_some(Pdu::Housekeeping),
        });
        pdu.ok_or(Malformed("MMS PDU"))
    }
}

impl<'a> Request<'a> {
    /// Nothing may stand beside the service: some servers carry out every one that they find.
    pub fn service(&self) -> Result<Element<'a>, Malformed> {
        sole(self.rest).ok_or(Malformed("service request"))
    }

    /// The confirmed error that tells its sender that access is denied.
    pub fn refusal(&self) -> Vec<u8> {
        let mut out = Vec::new();
        ber::write_nested(&mut out, CONFIRMED_ERROR, |out| {
            ber::write(out, INVOKE_ID, self.invoke_id);
            ber::write(out, SERVICE_ERROR, &ACCESS_DENIED);
        });
        out
    }

    /// For a write to a few named variables: the response that access to each is denied.
    pub fn failed_write(&self) -> Option<Vec<u8>> {
        let write = self.service().ok().filter(|request| request.tag == service::WRITE)?;
        let (Access::Variables(variables), _) = Access::of_write(write.value).ok()? else {
            return None;
        };
        let mut out = Vec::new();
        ber::write_nested(&mut out, CONFIRMED_RESPONSE, |out| {
            ber::write(out, INTEGER, self.invoke_id);
            ber::write(out, service::WRITE, &WRITE_DENIED.repeat(variables.len()));
        });
        (variables.len() <= MAX_FAILURES).then_some(out)
    }
}

impl<'a> Access<'a> {
    pub fn of_read(request: &'a [u8]) -> Result<Access<'a>, Malformed> {
        let access = match elements(request).as_deref() {
            Some([access] | [Element { tag: WITH_RESULT, .. }, access])
                if access.tag == READ_ACCESS =>
            {
                sole(access.value).and_then(Access::parse)
            }
            _ => None,
        };
        access.ok_or(Malformed("read request"))
    }

    /// With the values to be written.
    pub fn of_write(request: &'a [u8]) -> Result<(Access<'a>, Vec<Element<'a>>), Malformed> {
        let parts = match elements(request).as_deref() {
            Some(&[access, Element { tag: DATA_LIST, value }]) => {
                Access::parse(access).zip(elements(value))
            }
            _ => None,
        };
        parts.ok_or(Malformed("write request"))
    }

    fn parse(element: Element<'a>) -> Option<Access<'a>> {
        match element.tag {
            VARIABLES => variables(element.value).map(Access::Variables),
            LIST_NAME => Name::parse(sole(element.value)?).map(Access::List),
            _ => None,
        }
    }
}

impl<'a> Name<'a> {
    fn parse(element: Element<'a>) -> Option<Name<'a>> {
        // A device written in C would end a name at a zero byte.
        let text = |bytes: &'a [u8]| {
            str::from_utf8(bytes).ok().filter(|text| text.bytes().all(|c| matches!(c, b' '..=b'~')))
        };
        match element.tag {
            IN_SERVER | IN_ASSOCIATION => Some(Name { domain: "", item: text(element.value)? }),
            IN_DOMAIN => match elements(element.value)?[..] {
                [domain, item] if [domain.tag, item.tag] == [IDENTIFIER; 2] => {
                    Some(Name { domain: text(domain.value)?, item: text(item.value)? })
                }
                _ => None,
            },
            _ => None,
        }
    }
}

/// The name and members of the list that a request defines.
pub fn definition(request: &[u8]) -> Result<(Name<'_>, Vec<Variable<'_>>), Malformed> {
    let parts = match elements(request).as_deref() {
        Some(&[name, Element { tag: MEMBERS, value }]) => Name::parse(name).zip(variables(value)),
        _ => None,
    };
    parts.ok_or(Malformed("data set definition"))
}

/// True for a structure that holds only structures, as a whole logical node does.
pub fn is_nest(data: &Element<'_>) -> bool {
    let is_structure = |element: &Element<'_>| element.tag == STRUCTURE;
    is_structure(data) && elements(data.value).is_none_or(|parts| parts.iter().all(is_structure))
}

/// Variables that are given by address or description, and not by name, are not read.
fn variables(list: &[u8]) -> Option<Vec<Variable<'_>>> {
    let entries = elements(list)?.into_iter().map(|entry| {
        let mut fields = Cursor::new((entry.tag == SEQUENCE).then_some(entry.value)?);
        let name = fields.read().ok().filter(|specification| specification.tag == BY_NAME)?;
        let alternate_access =
            if fields.is_empty() { &[] } else { inside(fields.rest(), ALTERNATE_ACCESS)? };
        Some(Variable { name: Name::parse(sole(name.value)?)?, alternate_access })
    });
    entries.collect()
}
