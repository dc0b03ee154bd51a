//! One pass over the XML, with no tree and no recursion.
//!
//! An element counts only under its proper parent, so nothing in a `Private` section is taken for
//! configuration. Namespaces are ignored: real files get them wrong. A DTD is never read, so no
//! entity is expanded or fetched.

use quick_xml::escape::{EscapeError, resolve_xml_entity};
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::encoding::UNKNOWN;
use super::{
    AccessPoint, Address, Block, Device, Document, Error, Ied, Input, MAX_DEPTH, MAX_VALUE, Signal,
};
use crate::policy::StreamKind;
use crate::policy::text::printable;

pub(super) fn read(text: &str) -> Result<Document, Error> {
    let mut xml = Reader::from_str(text);
    let mut walk = Walk { lines: Lines { text, offset: 0, line: 1 }, ..Walk::default() };
    loop {
        let at = xml.buffer_position() as usize;
        let (at, problem) = match xml.read_event() {
            Ok(Event::Eof) => match (walk.path.is_empty(), walk.has_root) {
                (true, true) => return Ok(walk.document),
                (true, false) => (at, "there is no <SCL> element".into()),
                (false, _) => (at, "the file is cut short: it ends before </SCL>".into()),
            },
            Ok(event) => match walk.take(event, at) {
                Ok(()) => continue,
                Err(problem) => (at, problem),
            },
            Err(error) => (xml.error_position() as usize, malformed(error)),
        };
        return Err(Error { line: walk.lines.at(at), problem });
    }
}

/// A problem, to which [`read`] adds the line.
type Step<T> = Result<T, String>;

/// The open elements that matter. Each is the last of its kind in the document.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Root,
    Communication,
    SubNetwork,
    ConnectedAp,
    HostAddress,
    HostIp,
    Stream,
    StreamAddress,
    StreamPart(Part),
    Ied,
    AccessPoint,
    Server,
    Device,
    FirstNode,
    Node,
    DataSet,
    Block,
    Subscriber,
    Inputs,
    Elsewhere,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Mac,
    Appid,
    Vlan,
    Ip,
}

#[derive(Default)]
struct Walk<'a> {
    document: Document,
    path: Vec<Place>,
    has_root: bool,
    /// The text so far of an element whose text is wanted.
    text: String,
    data_set: (String, Vec<Signal>),
    lines: Lines<'a>,
}

impl Walk<'_> {
    fn take(&mut self, event: Event<'_>, at: usize) -> Step<()> {
        let wants_text = matches!(
            self.path.last(),
            Some(Place::HostIp | Place::StreamPart(_) | Place::Subscriber)
        );
        match event {
            Event::Start(tag) => self.open(&tag, at)?,
            Event::Empty(tag) => {
                self.open(&tag, at)?;
                self.close();
            }
            Event::End(_) => _ = self.close(),
            Event::Text(text) if wants_text => self.text.push_str(&text),
            Event::CData(text) if wants_text => self.text.push_str(&text),
            Event::GeneralRef(entity) if wants_text => self.text.push_str(&resolve(&entity)?),
            _ => {}
        }
        check(&self.text)
    }

    fn open(&mut self, tag: &BytesStart<'_>, at: usize) -> Step<()> {
        if self.path.len() == MAX_DEPTH {
            return Err(format!("elements are nested more than {MAX_DEPTH} deep, the limit"));
        }
        let name = tag.local_name().into_inner();
        let place = match self.path.last() {
            None if name == "SCL" => Place::Root,
            None => return Err(format!("this is not SCL: it holds <{}>, not <SCL>", short(name))),
            Some(Place::Elsewhere) => Place::Elsewhere,
            Some(&parent) => self.enter(parent, name, tag, at)?,
        };
        self.has_root = true;
        self.path.push(place);
        Ok(())
    }

    fn enter(&mut self, parent: Place, name: &str, tag: &BytesStart<'_>, at: usize) -> Step<Place> {
        Ok(match (parent, name) {
            (Place::Root, "Communication") => Place::Communication,
            (Place::Communication, "SubNetwork") => Place::SubNetwork,
            (Place::SubNetwork, "ConnectedAP") => {
                let [ied] = attributes(tag, ["iedName"])?.map(Option::unwrap_or_default);
                self.document.access_points.push(AccessPoint { ied, ..AccessPoint::default() });
                Place::ConnectedAp
            }
            (Place::ConnectedAp, "Address") => Place::HostAddress,
            (Place::HostAddress, "P") if part(tag)? == Some(Part::Ip) => Place::HostIp,
            (Place::ConnectedAp, "GSE" | "SMV") => {
                let kind = if name == "GSE" { StreamKind::Goose } else { StreamKind::Sv };
                let address = address(kind, tag, self.lines.at(at))?;
                if let Some(point) = self.access_point() {
                    point.addresses.push(address);
                }
                Place::Stream
            }
            (Place::Stream, "Address") => Place::StreamAddress,
            (Place::StreamAddress, "P") => part(tag)?.map_or(Place::Elsewhere, Place::StreamPart),
            (Place::Root, "IED") => {
                let [name] = attributes(tag, ["name"])?.map(Option::unwrap_or_default);
                self.document.ieds.push(Ied { name, ..Ied::default() });
                Place::Ied
            }
            (Place::Ied, "AccessPoint") => Place::AccessPoint,
            (Place::AccessPoint, "Server") => Place::Server,
            (Place::Server, "LDevice") => {
                let [inst, name] = attributes(tag, ["inst", "ldName"])?;
                if let Some(ied) = self.document.ieds.last_mut() {
                    let inst = inst.unwrap_or_default();
                    ied.devices.push(Device { inst, name, ..Device::default() });
                }
                Place::Device
            }
            (Place::Device, "LN0") => Place::FirstNode,
            // A pure client has logical nodes and no server.
            (Place::Device | Place::AccessPoint, "LN") => Place::Node,
            (Place::FirstNode, "DataSet") => {
                [self.data_set.0] = attributes(tag, ["name"])?.map(Option::unwrap_or_default);
                Place::DataSet
            }
            (Place::DataSet, "FCDA") => {
                self.data_set.1.push(signal(tag)?);
                Place::Elsewhere
            }
            (Place::FirstNode, "GSEControl" | "SampledValueControl") => {
                let kind = if name == "GSEControl" { StreamKind::Goose } else { StreamKind::Sv };
                if let Some(device) = self.device() {
                    device.blocks.push(block(kind, tag)?);
                }
                Place::Block
            }
            (Place::Block, "IEDName") => Place::Subscriber,
            (Place::FirstNode | Place::Node, "Inputs") => Place::Inputs,
            (Place::Inputs, "ExtRef") => {
                if let Some(ied) = self.document.ieds.last_mut() {
                    ied.inputs.extend(input(tag)?);
                }
                Place::Elsewhere
            }
            _ => Place::Elsewhere,
        })
    }

    fn close(&mut self) -> Option<()> {
        match self.path.pop()? {
            Place::HostIp => {
                let ip = self.take_text()?;
                self.access_point()?.ips.push(ip);
            }
            Place::StreamPart(part) => {
                let text = self.take_text();
                let address = self.access_point()?.addresses.last_mut()?;
                *match part {
                    Part::Mac => &mut address.mac,
                    Part::Appid => &mut address.appid,
                    Part::Vlan => &mut address.vlan,
                    Part::Ip => &mut address.ip,
                } = text;
            }
            Place::Subscriber => {
                let name = self.take_text()?;
                self.device()?.blocks.last_mut()?.subscribers.push(name);
            }
            Place::DataSet => {
                let (name, signals) = std::mem::take(&mut self.data_set);
                self.device()?.data_sets.insert(name, signals);
            }
            _ => {}
        }
        Some(())
    }

    fn take_text(&mut self) -> Option<String> {
        filled(&std::mem::take(&mut self.text))
    }

    fn access_point(&mut self) -> Option<&mut AccessPoint> {
        self.document.access_points.last_mut()
    }

    fn device(&mut self) -> Option<&mut Device> {
        self.document.ieds.last_mut()?.devices.last_mut()
    }
}

/// Counts lines as the reader advances, so that the text is scanned once.
#[derive(Default)]
struct Lines<'a> {
    text: &'a str,
    offset: usize,
    line: usize,
}

impl Lines<'_> {
    fn at(&mut self, offset: usize) -> usize {
        if let Some(passed) = self.text.as_bytes().get(self.offset..offset) {
            self.line += passed.iter().filter(|&&byte| byte == b'\n').count();
            self.offset = offset;
        }
        self.line
    }
}

fn address(kind: StreamKind, tag: &BytesStart<'_>, line: usize) -> Step<Address> {
    let [device, block] = attributes(tag, ["ldInst", "cbName"])?.map(Option::unwrap_or_default);
    Ok(Address { kind, line, device, block, mac: None, appid: None, vlan: None, ip: None })
}

fn part(tag: &BytesStart<'_>) -> Step<Option<Part>> {
    let [name] = attributes(tag, ["type"])?;
    Ok(match name.unwrap_or_default().to_ascii_uppercase().as_str() {
        "MAC-ADDRESS" => Some(Part::Mac),
        "APPID" => Some(Part::Appid),
        "VLAN-ID" => Some(Part::Vlan),
        "IP" | "IPV6" => Some(Part::Ip),
        _ => None,
    })
}

fn block(kind: StreamKind, tag: &BytesStart<'_>) -> Step<Block> {
    let [name, data_set, conf_rev, sv_id, variety, samples, unit, per_frame] = attributes(
        tag,
        ["name", "datSet", "confRev", "smvID", "type", "smpRate", "smpMod", "nofASDU"],
    )?;
    let number = |text: Option<String>| text?.parse::<u32>().ok();
    let rate = number(samples).map(|samples| match unit.as_deref() {
        Some("SecPerSmp") => 1,
        // The default unit is the mains period. Some files mean a second, and do not say so.
        None | Some("SmpPerPeriod") if samples <= 2000 => samples * 60,
        _ => samples,
    });
    Ok(Block {
        kind,
        name: name.unwrap_or_default(),
        data_set,
        conf_rev,
        sv_id,
        rate: rate.map(|rate| rate / number(per_frame).unwrap_or(1).max(1)),
        is_gsse: variety.as_deref() == Some("GSSE"),
        subscribers: Vec::new(),
    })
}

fn input(tag: &BytesStart<'_>) -> Step<Option<Input>> {
    let [ied, service, device, block_device, block] =
        attributes(tag, ["iedName", "serviceType", "ldInst", "srcLDInst", "srcCBName"])?;
    let kind = match service.as_deref() {
        Some("GOOSE") => Some(StreamKind::Goose),
        Some("SMV") => Some(StreamKind::Sv),
        Some("Poll" | "Report") => return Ok(None),
        _ => None,
    };
    let Some(ied) = ied else { return Ok(None) };
    let block = block.map(|block| (block_device.or(device).unwrap_or_default(), block));
    Ok(Some(Input { ied, kind, block, signal: signal(tag)? }))
}

fn signal(tag: &BytesStart<'_>) -> Step<Signal> {
    let names = ["ldInst", "prefix", "lnClass", "lnInst", "doName", "daName"];
    let [device, prefix, class, inst, object, attribute] =
        attributes(tag, names)?.map(Option::unwrap_or_default);
    let path = format!("{device}/{prefix}{class}{inst}.{object}.{attribute}");
    Ok(Signal(path.trim_end_matches('.').into()))
}

/// The values of these attributes. An empty one counts as missing.
fn attributes<const N: usize>(tag: &BytesStart<'_>, names: [&str; N]) -> Step<[Option<String>; N]> {
    let mut values = [const { None }; N];
    for attribute in tag.attributes().with_checks(false) {
        let attribute = attribute.map_err(malformed)?;
        let Some(index) = names.iter().position(|name| *name == attribute.key.0) else { continue };
        check(&attribute.value)?;
        values[index] = match attribute.normalized_value(XmlVersion::Implicit1_0) {
            Ok(value) => filled(&value),
            Err(quick_xml::Error::Escape(EscapeError::UnrecognizedEntity(_, name))) => {
                return Err(unexpanded(&name));
            }
            Err(error) => return Err(malformed(error)),
        };
    }
    Ok(values)
}

fn resolve(entity: &BytesRef<'_>) -> Step<String> {
    match entity.resolve_char_ref().map_err(malformed)? {
        Some(character) => Ok(character.into()),
        None => resolve_xml_entity(entity).map(String::from).ok_or_else(|| unexpanded(entity)),
    }
}

fn filled(text: &str) -> Option<String> {
    Some(text.trim()).filter(|text| !text.is_empty()).map(String::from)
}

fn malformed(error: impl ToString) -> String {
    format!("the XML is malformed: {}", short(&error.to_string()))
}

fn unexpanded(entity: &str) -> String {
    format!("the entity &{}; is not expanded; write its value in its place", short(entity))
}

/// Of a value that is kept.
fn check(value: &str) -> Step<()> {
    if value.len() > MAX_VALUE {
        return Err(format!("a name or address is longer than {MAX_VALUE} bytes, the limit"));
    }
    if value.contains(UNKNOWN) {
        return Err("a name is not ASCII, and is in a code page; save the file as UTF-8".into());
    }
    Ok(())
}

/// Text from the file, fit for a terminal.
fn short(text: &str) -> String {
    printable(&text[..text.floor_char_boundary(160)])
}
